"""What of a script reaches the engine. Each command is written anew, from names that are spelt out and allowed.

The engine can start programs, load libraries and write files. None of that is on these lists.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.opendss.script import Command, Script, Word, find_file, spelt_out, split
from switchopt.instances.formats.opendss.snapshot import NOT_MODELLED
from switchopt.instances.formats.text import read_text
from switchopt.instances.notices import warn

_BRANCH = "normamps emergamps faultrate pctperm repair basefreq enabled like"
_WINDINGS = (
    "phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht xlt xscarray %loadloss "
    "%noloadloss normhkva emerghkva maxtap mintap numtaps %imag ppm_antifloat %rs x12 x13 x23 like"
)
_IMPEDANCE = "r1 x1 r0 x0 c1 c0 b1 b0 rmatrix xmatrix cmatrix rg xg rho units linetype"
_WIRE = "rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam capradius like"
_CABLE = f"{_WIRE} epsr inslayer diains diacable"
_GUARD = "monitoredobj monitoredterm switchedobj switchedterm action normal state enabled like"
# For each class, the properties that are handed on. The others do not bear on a snapshot of the circuit.
PROPERTIES = {
    name: set(text.split())
    for name, text in {
        "vsource": "bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 sequence "
            "bus2 z1 z0 z2 puz1 puz0 puz2 basemva model puzideal basefreq enabled like",
        "line": "bus1 bus2 linecode length phases switch geometry spacing wires earthmodel cncables tscables "
            f"{_IMPEDANCE} {_BRANCH}",
        "linecode": f"nphases kron neutral {_IMPEDANCE} {_BRANCH}",
        "linegeometry": "nconds nphases cond wire x h units normamps emergamps reduce spacing wires cncable tscable "
            "cncables tscables linetype like",
        "linespacing": "nconds nphases x h units like",
        "wiredata": _WIRE,
        "cndata": f"{_CABLE} k diastrand gmrstrand rstrand",
        "tsdata": f"{_CABLE} diashield tapelayer tapelap",
        "transformer": f"bus buses sub bank xfmrcode leadlag {_WINDINGS} {_BRANCH}",
        "autotrans": f"bus buses sub bank xhx xxt leadlag {_WINDINGS} {_BRANCH}",
        "xfmrcode": _WINDINGS,
        "regcontrol": "transformer winding vreg band ptratio ctprim r x bus delay tapdelay maxtapchange tapwinding "
            "vlimit ptphase remoteptratio tapnum ldc_z reversible revvreg revband revr revx revthreshold revdelay "
            "revneutral rev_z cogen enabled like",
        "capacitor": f"bus1 bus2 phases kvar kv conn cmatrix cuf r xl numsteps states {_BRANCH}",
        "capcontrol": "element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride vmax "
            "vmin delayoff deadtime ctphase ptphase vbus pctminkvar enabled like",
        "reactor": f"bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z lmh {_BRANCH}",
        "load": "phases bus1 kv kw pf model conn kvar rneut xneut status vminpu vmaxpu xfkva allocationfactor "
            "kva cvrwatts cvrvars kwh kwhdays cfactor numcust zipv vlowpu yearly daily duty growth basefreq "
            "enabled like",
        "loadshape": "npts interval sinterval minterval hour mult pmult qmult useactual pmax qmax pbase qbase like",
        "growthshape": "npts year mult like",
        "fuse": _GUARD,
        "recloser": _GUARD,
        "relay": f"{_GUARD} shots",
        "swtcontrol": "switchedobj switchedterm action normal state enabled like",
    }.items()
}  # fmt: skip
_SHAPES = {"yearly": "loadshape", "daily": "loadshape", "duty": "loadshape", "growth": "growthshape"}
_CONTROLS = ("fuse", "recloser", "relay", "swtcontrol")  # Only their places count, so any setting may be unknown.
_NEWER_CLASSES = ("windgen", "generic5", "gencontroller", "fmonitor")
_RESETTING_UNITS = {*_IMPEDANCE.split()[:11]}  # The engine forgets a line's unit of length after any of these.
# A value is a name or a list of names for these properties. For any other it holds figures, words and formulas.
_NAMING = {
    *"bus bus1 bus2 buses vbus like linecode geometry spacing wire wires cncable cncables tscable tscables".split(),
    *"bank xfmrcode transformer capacitor element monitoredobj switchedobj".split(),
    *_SHAPES,
}
_NAMES = re.compile(r"""[\w\s.,:;+\-*/\\^|%#$&@~<>?!()\[\]{}"']*""")
_FIGURES = re.compile(r"""[\w\s.,+\-*/^|%()\[\]{}"']*""")
_LIBRARIES = ("usermodel", "shaftmodel", "dynadll")
_WITHOUT_EFFECT = "tshape priceshape xycurve tcc_curve spectrum monitor energymeter sensor".split()
_OPTIONS = (
    "voltagebases defaultbasefrequency basefrequency frequency loadmult earthmodel allocationfactors cfactors "
    "cktmodel controlmode allowduplicates longlinecorrection year %growth"
).split()
_REFUSED = (
    "allocateloads makeposseq reduce distribute estimate reconductor setloadandgenkv rephase obfuscate remove "
    "newactor clone"
).split()


def _may_be(word: Word) -> bool:
    return bool((_NAMES if word.name in _NAMING else _FIGURES).fullmatch(word.value))


def _setting(word: Word) -> str:
    """Every value reaches the engine through here. It reads a file for any list that starts with a name and `=`."""
    if not _may_be(word):
        raise InputError(f"{word.name} may hold only names, figures and formulas, and is never read from a file")
    return f"{word.name}={word.quoted}"


class Filter:
    """Runs what is allowed of a script on an engine. `coordinates` gathers those of the buses."""

    def __init__(self, engine: Any, encoding: str | None) -> None:
        self.engine, executive = engine, engine.Executive
        self.script = Script([executive.Command(at + 1).casefold() for at in range(executive.NumCommands)], encoding)
        self.options = [executive.Option(at + 1).casefold() for at in range(executive.NumOptions)]
        self.classes = {*(name.casefold() for name in engine.Classes), *_NEWER_CLASSES}
        self.names = _property_names(engine)
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.left_out: dict[str, dict[str, None]] = defaultdict(dict)
        self._kind, self._element = "", ""  # what `more` goes on with
        self._is_batch = False  # whether the element is a pattern
        self._made: dict[str, int] = {}  # with a digest of the words that made each
        self._units: dict[str, str] = {}  # by line
        self._unread_shapes: set[str] = set()
        self._actual_shapes: set[str] = set()

    def run(self, path: Path) -> None:
        for command in self.script.commands(path):
            try:
                self._obey(command)
            except Exception as error:  # the engine has an exception of its own, with a number before the text
                raise InputError(f"{command.where}: {' '.join(str(error.args[-1]).split())}") from error
        for cause, labels in self.left_out.items():
            warn(f"{path.stem}: {cause}: {some(labels)}")

    def _send(self, *parts: str) -> None:
        self.engine.Text.Command = " ".join(parts)

    def _obey(self, command: Command) -> None:
        verb, words = command.verb, command.words
        if verb in _REFUSED:
            raise InputError(
                f"the command {verb} changes the circuit, and is not run; run it in OpenDSS and save the circuit"
            )
        if verb in ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable"):
            self._address(verb, words)
        elif verb == "more":
            self._edit("more" if self._is_batch else "edit", words)
        elif verb in ("set", "solve"):
            self._set(words)
        elif verb in ("clear", "clearall"):
            self._send("clear")
            for known in (self.coordinates, self.left_out, self._made, self._units, self._unread_shapes):
                known.clear()
        elif verb == "calcvoltagebases":
            self._send(verb)
        elif verb == "setkvbase":
            self._send(verb, *map(_setting, self._named(words, ["bus", "kvll", "kvln"])))
        elif verb in ("buscoords", "latlongcoords") and words:
            self._read_coordinates(words[0].value, latitude_first=verb == "latlongcoords")
        elif verb == "setbusxy":
            self._add_coordinates([word.value for word in sorted(self._named(words, ["bus", "x", "y"]))])
        elif verb == "doscmd":
            self.left_out["not run, since opening a network starts no program"][f"DOScmd ({command.where})"] = None

    def _address(self, verb: str, words: list[Word]) -> None:
        if not words or (words[0].name and not spelt_out(words[0].name, ["object", "element"])):
            raise InputError(f"{verb} needs an element first")
        kind, dot, name = words[0].value.partition(".")
        kind, name = (kind.casefold(), name) if dot else (self._kind, kind)
        if kind != "circuit" and kind not in self.classes:
            raise InputError(f"OpenDSS has no class {kind[:40]!r}")
        self._kind, self._element = (
            kind,
            Word("", f"{kind}.{name}".casefold() if verb != "batchedit" else f"{kind}.{name}").quoted,
        )
        self._is_batch = verb == "batchedit"
        if kind == "circuit":
            if verb == "new":
                self._send("new", self._element)
            self._kind, self._element, verb = "vsource", "vsource.source", "edit"
            self._made[self._element] = 0
        if self._kind not in PROPERTIES:
            if verb == "new" and kind not in _WITHOUT_EFFECT:
                self.left_out["dropped, being generators or not modelled"][f"{kind}.{name}"] = None
        elif verb in ("open", "close"):
            self._send(verb, self._element, *map(_setting, self._named(words[1:], ["term", "cond"], loosely=True)))
        elif verb in ("enable", "disable"):
            self._send(verb, self._element)
        elif verb == "new" and self._element in self._made and not self.engine.ActiveCircuit.Settings.AllowDuplicates:
            if self._made[self._element] != hash(tuple(words)) or "bus1" in PROPERTIES[self._kind]:
                self.left_out["defined twice, so the later figures count, as in OpenDSS"][f"{kind}.{name}"] = None
            self._edit("edit", words[1:])
        elif verb != "select":
            if verb == "new":
                self._made[self._element] = hash(tuple(words))
            self._edit(verb, words[1:])

    def _edit(self, verb: str, words: list[Word]) -> None:
        if self._kind not in PROPERTIES:
            return
        settings = []
        for word in self._named(words, self.names[self._kind]):
            if word.name in _LIBRARIES:
                self.left_out["not loaded, since opening a network runs no code"][f"{word.name} of {self._element}"] = (
                    None
                )
            elif self._is_handed_on(word):
                settings.append(word)
        head = [verb] if verb == "more" else [verb, self._element]
        try:
            self._send(*head, *map(_setting, self._with_units(settings) if self._kind == "line" else settings))
        except Exception:
            if self._kind not in _SHAPES.values():
                raise
            self._unread_shapes.add(self._element)  # Most shapes have no effect, and are no cause for a refusal.

    def _is_handed_on(self, word: Word) -> bool:
        if self._kind in _SHAPES.values():
            if word.name == "useactual" and word.value[0] in "yYtT":
                self._actual_shapes.add(self._element)
            if word.name.endswith("file") or not _may_be(word):
                self._unread_shapes.add(self._element)
                return False
        if word.name not in PROPERTIES[self._kind]:
            return False
        if not _may_be(word):
            cause = "is to be read from a file" if "=" in word.value else "holds a sign that no value may have"
            raise InputError(f"{word.name} {cause}; write its figures into the script")
        if word.name in ("monitoredobj", "switchedobj", "element"):
            self._stand_in_for(word.value.casefold())
        return self._kind != "load" or word.name not in _SHAPES or self._has_shape(word)

    def _stand_in_for(self, label: str) -> None:
        """A control may watch a generator, which the engine gets only as a name."""
        if label.partition(".")[0] in NOT_MODELLED and (element := Word("", label).quoted) not in self._made:
            self._made[element] = 0
            self._send("new", element, "enabled=no")

    def _has_shape(self, word: Word) -> bool:
        shape = Word("", f"{_SHAPES[word.name]}.{word.value.casefold()}").quoted
        if shape in self._unread_shapes and (shape in self._actual_shapes or word.name == "growth"):
            cause = "taken at its own kW, since its shape is in a file, which is not read; write that into the script"
            self.left_out[cause][self._element] = None
        return shape in self._made and shape not in self._unread_shapes

    def _with_units(self, settings: list[Word]) -> list[Word]:
        """Say again the unit of length that the user gave, if a later impedance makes the engine forget it."""
        is_forgotten = False
        for word in settings:
            if word.name == "units":
                self._units[self._element] = word.value
            elif word.name == "switch" and word.value[0] in "yYtT":
                self._units.pop(self._element, None)
            elif word.name == "like" and (unit := self._units.get(Word("", f"line.{word.value.casefold()}").quoted)):
                self._units[self._element] = unit
            is_forgotten = word.name in _RESETTING_UNITS or (is_forgotten and word.name != "units")
        unit = self._units.get(self._element)
        return [*settings, Word("units", unit)] if is_forgotten and unit else settings

    def _named(self, words: list[Word], names: list[str], *, loosely: bool = False) -> list[Word]:
        """With their names spelt out. A value without a name is for the property after the last one."""
        named, position, is_lost = [], -1, False
        for word in words:
            if not word.value:
                break  # as the engine does
            given = word.name[:1] if loosely else word.name
            name = spelt_out(given, names) if given else None if is_lost else next(iter(names[position + 1 :]), None)
            is_lost = name is None
            if name is not None:
                position = names.index(name)
                named.append(Word(name, word.value))
            elif self._kind in (*_CONTROLS, *_SHAPES.values()) and names is self.names[self._kind]:
                self.left_out["ignored, as unknown to this engine"][f"{given or word.value[:40]} of {self._kind}"] = (
                    None
                )
            else:
                raise InputError(f"{(word.name or word.value)[:40]!r} names no property here")
        return named

    def _set(self, words: list[Word]) -> None:
        for word in words:
            name = spelt_out(word.name, self.options)
            if name == "datapath":
                self.script.folder = find_file(self.script.folder, word.value)
            elif name in ("object", "element"):
                self._address("select", [Word("", word.value)])
            elif name in ("class", "type"):
                self._kind = word.value.casefold()
            elif name in _OPTIONS:
                self._send("set", _setting(Word(name, word.value)))

    def _read_coordinates(self, name: str, latitude_first: bool) -> None:
        try:
            text = read_text(find_file(self.script.folder, name), self.script.encoding)
        except InputError:
            self.left_out["has no coordinates, since it cannot read"][name] = None
            return
        for line in text.split("\n"):
            cells = [word.value for word in split(line)][:3]
            self._add_coordinates(cells[:1] + cells[:0:-1] if latitude_first else cells)

    def _add_coordinates(self, cells: list[str]) -> None:
        if len(cells) == 3 and all(
            re.fullmatch(r"[-+]?(\d{1,11}(\.\d*)?|\.\d+)([eE][-+]?0*\d)?", cell) for cell in cells[1:]
        ):
            self.coordinates[cells[0].casefold()] = float(cells[1]), float(cells[2])


def _property_names(engine: Any) -> dict[str, list[str]]:
    """In the engine's order, which abbreviations and values without a name depend on."""
    engine.Text.Command = "new circuit.probe"
    names = {}
    for kind in PROPERTIES:
        try:
            engine.Text.Command = f"new {kind}.probe"
        except Exception:  # a control complains that it controls nothing, and is made all the same
            engine.SetActiveClass(kind)
            engine.ActiveClass.Name = "probe"
        names[kind] = [name.casefold() for name in engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames]
    engine.Text.Command = "clear"
    return names
