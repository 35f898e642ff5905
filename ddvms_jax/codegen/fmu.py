"""The C of a model, wrapped for co-simulation under FMI 2.0."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ddvms_jax import __version__
from ddvms_jax.codegen.plant import Plant
from ddvms_jax.codegen.source import c_source, filled
from ddvms_jax.errors import caller_level

_PLATFORMS = {"darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}


def write_fmu(plant: Plant, name: str, path: Path) -> None:
    model = c_source(plant, name)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, model)}}}"
    sources = {"model.h": model, "fmi2.c": filled("fmi2.c", name=name, guid=guid)}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", _description(plant, name, guid))
        for file, text in sources.items():
            archive.writestr(f"sources/{file}", text)
        if binary := _compiled(sources):
            system, suffix = _PLATFORMS.get(sys.platform, ("linux", ".so"))
            archive.writestr(f"binaries/{system}64/{name}{suffix}", binary)


def _description(plant: Plant, name: str, guid: str) -> bytes:
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid)
    root.attrib |= {
        "generationTool": f"ddvms-jax {__version__}",
        "variableNamingConvention": "flat",
    }
    abilities = (
        "canHandleVariableCommunicationStepSize",
        "canInterpolateInputs",
        "canGetAndSetFMUstate",
    )
    slave = SubElement(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=name)
    SubElement(SubElement(slave, "SourceFiles"), "File", name="fmi2.c")
    training = plant.rom.training
    stop, step = repr(training.stop - training.start), repr(plant.period or training.spacing)
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=stop, stepSize=step)
    variables = SubElement(root, "ModelVariables")
    for causality, variability, starts in (
        ("input", "continuous", plant.inputs),
        ("parameter", "fixed", plant.parameters),
        ("output", "continuous", dict.fromkeys(plant.outputs)),
    ):
        for own, start in starts.items():
            kind = {"causality": causality, "variability": variability}
            variable = SubElement(
                variables, "ScalarVariable", kind, name=own, valueReference=str(len(variables))
            )
            SubElement(variable, "Real", {} if start is None else {"start": repr(start)})
    # An output that is not known to be free of the inputs makes an algebraic loop of any feedback.
    direct = plant.period or any(
        readout.encoding.needs.inputs for readout, _ in plant.sensors.fitted
    )
    structure = SubElement(root, "ModelStructure")
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for index in map(str, range(len(variables) - len(plant.outputs) + 1, len(variables) + 1)):
        SubElement(
            outputs, "Unknown", {} if direct and plant.inputs else {"dependencies": ""}, index=index
        )
        SubElement(initial, "Unknown", index=index)
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True)


def _compiled(sources: dict[str, str]) -> bytes | None:
    """By the compiler that CC names, or else by the first usual one."""
    usual = [x for x in ("cc", "gcc", "clang") if shutil.which(x)]
    compiler, cause = shlex.split(os.environ.get("CC", "")) or usual[:1], "no C compiler was found"
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, "ascii")
        options = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "fmi2.c", "-lm"]
        if compiler and shutil.which(compiler[0]):
            done = subprocess.run(
                [*compiler, *options, "-o", "binary"], cwd=folder, capture_output=True, text=True
            )
            if not done.returncode:
                return next(Path(folder).glob("binary*")).read_bytes()
            cause = f"{compiler[0]} failed ({' '.join(done.stderr.split())[:200]})"
    warnings.warn(
        f"The FMU holds only its source, since {cause}. Most simulators need a binary: set CC to a "
        "C compiler, and export again.",
        stacklevel=caller_level(),
    )
    return None
