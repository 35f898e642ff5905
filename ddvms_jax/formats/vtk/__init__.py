"""Fields on meshes, in the formats that ParaView opens."""
