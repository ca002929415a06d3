"""Builds two_tanks.c into FMUs, with the machine's C compiler."""

import functools
import re
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy
from fmpy import fmi2, fmi3

SOURCE = Path(__file__).with_name("two_tanks.c")
_STATE = 'causality="local" initial="exact"'
_INPUT = 'causality="input"'
_PARAMETER = 'causality="parameter" variability="fixed"'
# In the order of their value references: the name, the type, what the variable is, and its start value or its state.
_VARIABLES = [
    ("time", "Real", 'causality="independent"', ""),
    ("h1", "Real", _STATE, 'start="1"'),
    ("der(h1)", "Real", "", 'derivative="{h1}"'),
    ("h2", "Real", _STATE, 'start="1"'),
    ("der(h2)", "Real", "", 'derivative="{h2}"'),
    ("pump", "Real", _INPUT, 'start="0.5"'),
    ("leak", "Real", 'causality="parameter" variability="tunable"', 'start="0"'),
    ("k", "Real", _PARAMETER, 'start="0.5"'),
    *((name, "Real", _PARAMETER, 'start="1e9"') for name in ("burst", "dump", "flush", "end")),
    ("T", "Real", 'causality="output"', ""),
    ("bypass", "Boolean", 'causality="parameter" variability="tunable"', 'start="false"'),
    ("dumps", "Integer", 'causality="output" variability="discrete"', ""),
]
_UNITS = """<UnitDefinitions><Unit name="hand"><BaseUnit m="1" factor="0.1016"/></Unit></UnitDefinitions>"""
_FMI2 = """<fmiModelDescription fmiVersion="2.0" modelName="tanks" guid="1" numberOfEventIndicators="1">
{interfaces}{units}{experiment}<ModelVariables>{variables}</ModelVariables>
<ModelStructure><Derivatives><Unknown index="3"/><Unknown index="5"/></Derivatives></ModelStructure>
</fmiModelDescription>"""
_FMI3 = """<fmiModelDescription fmiVersion="3.0" modelName="tanks" instantiationToken="1">
{interfaces}{units}{experiment}<ModelVariables>{variables}
<Float64 name="levels" valueReference="15" causality="output"><Dimension start="2"/></Float64>
<Float64 name="above" valueReference="16"/></ModelVariables>
<ModelStructure><ContinuousStateDerivative valueReference="2"/><ContinuousStateDerivative valueReference="4"/>
<EventIndicator valueReference="16"/></ModelStructure></fmiModelDescription>"""


@functools.cache
def _library(version, is_euler):
    """FMPy loads every function of the standard, so those that the source leaves out do nothing."""
    classes = (fmi2.FMU2Model, fmi2.FMU2Slave) if version == 2 else (fmi3.FMU3Model, fmi3.FMU3Slave)
    every = {name for kind in classes for name in dir(kind) if name.startswith(f"fmi{version}")}
    flags = [f"-DFMI={version}", *["-DEULER"] * is_euler]
    source = subprocess.run(["cc", "-E", *flags, SOURCE], check=True, capture_output=True, text=True).stdout
    idle = "".join(f"int {name}(void) {{ return 0; }}\n" for name in every - set(re.findall(r"fmi\w+", source)))
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-shared", "-fPIC", "-o", "tanks.so", "-x", "c", "-", "-lm"]
        subprocess.run(command, input=source + idle, check=True, text=True, cwd=folder)
        return Path(folder, "tanks.so").read_bytes()


def _variable(version, reference, name, kind, role, value, unit):
    value = value.format(h1=4 - version, h2=6 - version) + (f' unit="{unit}"' if unit else "")
    if version == 2:
        return f'<ScalarVariable name="{name}" valueReference="{reference}" {role}><{kind} {value}/></ScalarVariable>'
    kind = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
    return f'<{kind} name="{name}" valueReference="{reference}" {role} {value}/>'


def build(path, version=2, interfaces=("CoSimulation",), *, euler=False, renamed=(), units=(), fixed_step=None):
    """`renamed` and `units` are by the names in the C source."""
    variables = [
        _variable(version, reference, dict(renamed).get(name, name), *rest, dict(units).get(name))
        for reference, (name, *rest) in enumerate(_VARIABLES)
    ]
    varies = "" if fixed_step else 'canHandleVariableCommunicationStepSize="true"'
    description = (_FMI2 if version == 2 else _FMI3).format(
        interfaces="".join(
            f'<{one} modelIdentifier="tanks" {varies * (one == "CoSimulation")}/>' for one in interfaces
        ),
        units=_UNITS,
        experiment=f'<DefaultExperiment stepSize="{fixed_step or 0.5}"/>',
        variables="\n".join(variables),
    )
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description)
        archive.writestr(f"binaries/{platform}/tanks{fmpy.sharedLibraryExtension}", _library(version, euler))
    return path
