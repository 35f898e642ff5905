"""Plain types: snapshots, meshes and variables. No file is opened here."""
