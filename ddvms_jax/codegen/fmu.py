"""The C of a model, wrapped for co-simulation under FMI 2.0."""

import sys
import uuid
import warnings
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ddvms_jax import __version__
from ddvms_jax.codegen.compiler import CompilerError, build_library
from ddvms_jax.codegen.feedthrough import Feedthrough, find_feedthrough
from ddvms_jax.codegen.plant import Plant
from ddvms_jax.codegen.source import c_source, fill_template
from ddvms_jax.errors import caller_level

_PLATFORMS = {"darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
#: An input that is held during a step comes late, and the error is in proportion to the step. So
#: the step that a simulator takes by default is this many times shorter than the data's.
_STEPS_PER_SAMPLE = 10


def write_fmu(plant: Plant, name: str, path: Path) -> None:
    model, feedthrough = c_source(plant, name), find_feedthrough(plant)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, model)}}}"
    rows = (", ".join([*map(str, row), "0"]) for row in feedthrough.later.astype(int))
    table = ",\n    ".join(f"{{{row}}}" for row in rows)
    sources = {
        "model.h": model,
        "fmi2.c": fill_template("fmi2.c", name=name, guid=guid, direct=table),
    }
    system, suffix = _PLATFORMS.get(sys.platform, ("linux", ".so"))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", _description(plant, name, guid, feedthrough))
        for file, text in sources.items():
            archive.writestr(f"sources/{file}", text)
        try:
            binary = build_library(sources, ["-DFMI2_OVERRIDE_FUNCTION_PREFIX", "fmi2.c"], suffix)
            archive.writestr(f"binaries/{system}64/{name}{suffix}", binary)
        except CompilerError as cause:
            warnings.warn(
                f"The FMU holds only its source, since {cause}. Most simulators need a binary: set "
                "CC to a C compiler, and export again.",
                stacklevel=caller_level(),
            )


def _description(plant: Plant, name: str, guid: str, feedthrough: Feedthrough) -> bytes:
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
    step = (plant.period or training.spacing) / (_STEPS_PER_SAMPLE if plant.inputs else 1)
    stop = training.stop - training.start
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=repr(stop), stepSize=repr(step))
    variables = SubElement(root, "ModelVariables")
    for causality, variability, starts in (
        ("input", "continuous", plant.inputs),
        ("parameter", "fixed", plant.parameters),
        ("output", "continuous", dict.fromkeys(plant.outputs)),
    ):
        for label, start in starts.items():
            kind = {"causality": causality, "variability": variability}
            variable = SubElement(
                variables, "ScalarVariable", kind, name=label, valueReference=str(len(variables))
            )
            SubElement(variable, "Real", {} if start is None else {"start": repr(start)})
    structure, first_output = (
        SubElement(root, "ModelStructure"),
        len(variables) - len(plant.outputs),
    )
    on_parameters = np.ones((len(plant.outputs), len(plant.parameters)), bool)
    for tag, dependencies in (
        ("Outputs", feedthrough.later),
        ("InitialUnknowns", np.hstack([feedthrough.at_start, on_parameters])),
    ):
        unknowns = SubElement(structure, tag)
        # The standard counts variables from 1.
        for index, row in enumerate(dependencies, first_output + 1):
            knowns = " ".join(map(str, np.flatnonzero(row) + 1))
            SubElement(unknowns, "Unknown", index=str(index), dependencies=knowns)
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True)
