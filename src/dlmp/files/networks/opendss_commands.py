"""Runs a script one command at a time, so that the engine sees only what the rules allow."""

import difflib
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dlmp.common.errors import InputError
from dlmp.files.networks import opendss_rules as rules
from dlmp.files.networks.opendss_circuit import refuse_unmodelled
from dlmp.files.networks.opendss_script import (
    Word,
    bare,
    find_path,
    joined,
    quoted,
    script_lines,
    split_words,
    substituted,
)

_MAX_DEPTH = 50
_DEFAULT_AMPERES = 400.0
_SCREENED = {
    "action",
    *rules.SKIPPED_PROPERTIES,
    *rules.LIBRARY_PROPERTIES,
    *rules.FILE_PROPERTIES,
    *rules.UNIT_PROPERTIES,
}
_RATING = {"normamps", "like", *rules.RATING_SOURCES}


class _Vocabulary:
    """Names that may be cut short: the first that fits is meant, as in OpenDSS."""

    def __init__(self, what: str, names: Iterable[str]) -> None:
        self.what, self.names = what, [name.lower() for name in names]
        self._known = {name: index for index, name in enumerate(self.names)}

    def index(self, word: str) -> int:
        if word not in self._known:
            low = word.lower()
            fits = [i for i, name in enumerate(self.names) if low and name.startswith(low)]
            if not fits:
                close = difflib.get_close_matches(low, self.names, 1)
                mend = f"did you mean {close[0]}?" if close else "correct or remove it"
                raise InputError(f"{word[:40]!r} is no {self.what}: {mend}")
            self._known[word] = self._known.get(low, fits[0])
        return self._known[word]

    def full(self, word: str) -> str:
        return self.names[self.index(word)]

    def named(self, words: list[Word]) -> list[Word]:
        """Each word under its whole name. One with no name follows the one before it."""
        index, result = -1, []
        for name, value in words:
            index = self.index(name) if name else index + 1
            if index == len(self.names):
                raise InputError(f"{value[:40]!r} is no {self.what}: write name=value")
            result.append((self.names[index], value))
        return result


class Interpreter:
    def __init__(self, dss: Any, report: Callable[[str], None]) -> None:
        self.dss, self._report = dss, report
        self.place = ""
        """The file and line in hand."""
        self.files: dict[Path, None] = {}
        executive = dss.Executive
        commands = map(executive.Command, range(1, executive.NumCommands() + 1))
        options = map(executive.Option, range(1, executive.NumOptions() + 1))
        self._commands = _Vocabulary("OpenDSS command", commands)
        self._options = _Vocabulary("OpenDSS option", options)
        self._classes = {name.lower() for name in dss.Basic.Classes()}
        self._properties: dict[str, _Vocabulary] = {}
        self._spare: Any = None
        self._variables: dict[str, str] = {}
        self._open: list[Path] = []
        self._folder = Path()
        self._forget()

    def _forget(self) -> None:
        self.defined: dict[str, str] = {}
        """Where each object is made."""
        self.has_bases = False
        self._rated: set[str] = set()
        self._active = self._kind = self._last_edited = ""
        self._snapshot, self._solved = True, False

    def is_rated(self, name: str, amperes: float) -> bool:
        """Whether the file states these amperes. OpenDSS makes up a rating where it does not."""
        return name in self._rated or (name.startswith("line.") and amperes != _DEFAULT_AMPERES)

    def run(self, path: Path) -> None:
        """Run a script, and leave its circuit solved."""
        self._run_file(path)
        self._go_to(str(path))
        if not self.dss.Basic.NumCircuits():
            raise InputError("it makes no circuit: give the master file, which has `New Circuit`")
        refuse_unmodelled(self.dss)
        if not self._solved:
            self._solve()

    def _go_to(self, place: str) -> None:
        self.place = place
        self._report(place)

    def _send(self, command: str) -> None:
        self._solved, self._last_edited = False, ""
        self.dss.Text.Command(command)

    def _run_file(self, path: Path) -> None:
        if path.resolve() in self._open or len(self._open) > _MAX_DEPTH:
            raise InputError(f"{path.name} leads back to itself: remove this redirect")
        self._open.append(path.resolve())
        self.files[path] = None
        self._folder, name = path.parent, str(path)
        for number, line in script_lines(path):
            self._go_to(f"{name}, line {number}")
            self._run_line(line)
        self._open.pop()

    def _run_line(self, line: str) -> None:
        # What is skipped need not be well formed.
        first = line.replace("\t", " ").partition(" ")[0]
        if first.lower() in rules.SKIPPED_COMMANDS and line[len(first) :].lstrip()[:1] != "=":
            return
        words = split_words(f"~ {line[1:]}" if line[0] == "~" else line)
        if "@" in line:
            words = substituted(words, self._variables)
        if not words:
            return
        if words[0][0]:
            target, _, name = words[0][0].rpartition(".")
            words[0] = (name, words[0][1])
            self._edit(self._existing(target) if target else self._active, words)
            return
        command, words = self._commands.full(bare(words[0][1])), words[1:]
        if command == "new":
            self._new(_subject(command, words), words[1:])
        elif command in ("~", "m", "more"):
            self._edit(self._active, words)
        elif command == "edit":
            self._edit(self._existing(_subject(command, words)), words[1:])
        elif command not in rules.SKIPPED_COMMANDS:
            self._run_command(command, words)

    def _run_command(self, command: str, words: list[Word]) -> None:
        match command:
            case "redirect" | "compile":
                folder, path = self._folder, self._file(_subject(command, words), ".dss")
                self._run_file(path)
                self._folder = folder if command == "redirect" else path.parent
            case "cd":
                self._change_folder(_subject(command, words))
            case "buscoords" | "latlongcoords":
                self._file(_subject(command, words))
            case "var":
                self._variables.update((name.lower(), value) for name, value in words if name)
            case "clear" | "clearall":
                self._send("clear")
                self._forget()
            case "set" | "solve":
                self._set(words)
                if command == "solve" and self._snapshot:
                    self._solve()
            case "batchedit":
                self._batch_edit(_subject(command, words), words[1:])
            case "select":
                self._active = self._existing(_subject(command, words))
            case "enable" | "disable":
                target = _subject(command, words)
                target = target if target.endswith(".*") else self._existing(target)
                self._send(f"{command} {quoted(target)}")
                self._active = ""
            case "open" | "close":
                self._switch(command, self._existing(_subject(command, words)), words[1:])
            case _ if command in rules.RUN_COMMANDS:
                self._send(f"{command} {joined(words)}")
                self.has_bases |= command == "setkvbase"
            case _:
                raise InputError(
                    f"the command {command} is not run here: remove it, or run the script in "
                    "OpenDSS and give what `Save Circuit` writes"
                )

    def _solve(self) -> None:
        self._send("solve")
        if not self.dss.Solution.Converged():
            refuse_unmodelled(self.dss)
            raise InputError(
                f"OpenDSS finds no solution in {self.dss.Solution.MaxIterations()} iterations: "
                "check the loads and the impedances, or raise `Set MaxIterations`"
            )
        self._solved = True

    def _set(self, words: list[Word]) -> None:
        for option, value in self._options.named(words):
            if option == "mode":
                mode = bare(value).lower()
                modes = _Vocabulary("solution mode", rules.MODES.split())
                self._snapshot = modes.full(mode[:4]) == "snapshot"
            elif option == "controlmode":
                modes = _Vocabulary("control mode", rules.CONTROL_MODES.split())
                self._send(f"set controlmode={modes.full(bare(value)[:3])}")
            elif option == "datapath":
                self._change_folder(bare(value))
            elif option in ("object", "element"):
                self._active = self._existing(bare(value))
            elif option in ("class", "type"):
                self._kind = bare(value).lower()
            elif option in rules.RUN_OPTIONS:
                self._send(f"set {option}={self._with_files(value)}")
                self.has_bases |= option == "voltagebases"
            elif option not in rules.SKIPPED_OPTIONS and not _is_default(option, bare(value)):
                raise InputError(f"the option {option}={value} cannot be priced: remove it")

    def _change_folder(self, name: str) -> None:
        # A folder for reports need not exist. One that a file is then sought in must.
        self._folder = find_path(self._folder, name) or self._folder / name

    def _file(self, name: str, suffix: str = "") -> Path:
        for candidate in (name, name + suffix):
            if (path := find_path(self._folder, candidate)) and path.is_file():
                self.files[path] = None
                return path
        raise InputError(f"there is no file {name} in {self._folder}: check the path")

    def _with_files(self, value: str) -> str:
        """An array that is read from a file, with that file's whole path."""
        if "=" not in value:
            return value
        words = split_words(bare(value))
        source = words[0][0].lower() if words else ""
        if not source or not any(
            kind.startswith(source) for kind in ("file", "sngfile", "dblfile")
        ):
            raise InputError(f"{value[:40]} holds an `=`: close the quote before it")
        return quoted(joined([(source, quoted(str(self._file(bare(words[0][1]))))), *words[1:]]))

    def _qualified(self, target: str) -> tuple[str, str]:
        kind, dot, name = target.lower().partition(".")
        kind, name = (kind, name) if dot else (self._kind, kind)
        if not name or (kind not in self._classes and kind != "circuit"):
            raise InputError(f"{target[:40]!r} names no OpenDSS class and object: write Line.name")
        self._kind = kind
        return kind, name

    def _names(self, kind: str) -> list[str]:
        if kind == "circuit":
            return []
        self._last_edited = ""
        self.dss.Circuit.SetActiveClass(kind)
        members = self.dss.ActiveClass
        return [name.lower() for name in members.AllNames()] if members.Count() else []

    def _existing(self, target: str) -> str:
        kind, name = self._qualified(target)
        if f"{kind}.{name}" not in self.defined and name not in self._names(kind):
            raise InputError(f"there is no {kind}.{name}: check the name, or define it first")
        return f"{kind}.{name}"

    def _new(self, target: str, words: list[Word]) -> None:
        kind, name = self._qualified(target)
        target = f"{kind}.{name}"
        made = "vsource.source" if kind == "circuit" else target
        self._send(f"new {quoted(target)} {self._screened(made, words)}")
        if kind == "circuit":
            # The default limits are too low for large feeders, and a file may still set its own.
            self._send("set maxiterations=100 maxcontroliter=100")
        else:
            self._last_edited = made
        self.defined[made], self._active = self.place, made

    def _edit(self, target: str, words: list[Word]) -> None:
        if not target:
            raise InputError("this continues no element: put it after a `New` or an `Edit`")
        if text := self._screened(target, words):
            # Where duplicates are allowed, the name alone would find the first.
            self._send(
                f"~ {text}" if target == self._last_edited else f"edit {quoted(target)} {text}"
            )
            self._last_edited = target
        self._active = target

    def _batch_edit(self, target: str, words: list[Word]) -> None:
        kind, pattern = self._qualified(target)[0], target.split(".", 1)[-1]
        try:
            wanted = re.compile(pattern, re.IGNORECASE)
        except re.error:
            raise InputError(f"{pattern} is no regular expression: `.*` matches all") from None
        self._vocabulary(kind).named(words)
        for name in self._names(kind):
            if wanted.search(name):
                self._edit(f"{kind}.{name}", words)

    def _switch(self, command: str, target: str, words: list[Word]) -> None:
        element, numbers = self.dss.CktElement, [bare(value) for _, value in words[:2]]
        self.dss.Circuit.SetActiveElement(target)
        # OpenDSS passes over a terminal or a conductor that is not there.
        ranges = (range(1, element.NumTerminals() + 1), range(element.NumConductors() + 1))
        if any(n not in map(str, valid) for n, valid in zip(numbers, ranges, strict=False)):
            raise InputError(f"{target} has no such terminal or conductor: count each from 1")
        self._send(f"{command} {quoted(target)} {' '.join(numbers or ['1'])}")
        self._active = target

    def _vocabulary(self, kind: str) -> _Vocabulary:
        if kind not in self._properties:
            # The engine lists the properties only of an object, so one is made elsewhere.
            if self._spare is None:
                self._spare = self.dss.NewContext()
                self._spare.Text.Command("new circuit.spare")
            with suppress(self.dss.DSSException):
                self._spare.Text.Command(f"new {kind}.spare")
            if self._spare.Element.Name().lower() != f"{kind}.spare":
                raise InputError(f"the class {kind} cannot be priced: remove this element")
            names = self._spare.Element.AllPropertyNames()
            self._properties[kind] = _Vocabulary(f"property of a {kind}", names)
        return self._properties[kind]

    def _screened(self, target: str, words: list[Word]) -> str:
        """The properties as they are safe to send."""
        kind, kept = target.partition(".")[0], []
        for name, value in self._vocabulary(kind).named(words):
            if (form := rules.FORMS.get(name)) and bare(value) and not form[0].match(bare(value)):
                raise InputError(f"{name}={value} is not understood: {form[1]}")
            if name in _RATING:
                self._note_rating(target, name, bare(value).lower())
            if name not in _SCREENED:
                kept.append(f"{name}={self._with_files(value) if '=' in value else value}")
            elif safe := self._safe_value(target, name, bare(value)):
                kept.append(f"{name}={quoted(safe)}")
        return " ".join(kept)

    def _safe_value(self, target: str, name: str, value: str) -> str:
        kind, low = target.partition(".")[0], value.lower()
        if name in rules.UNIT_PROPERTIES:
            if low not in rules.UNITS:
                raise InputError(f"{name}={value} is no unit: use mi, kft, km, m, ft, in, cm or mm")
            return value
        if name in rules.FILE_PROPERTIES:
            return str(self._file(value))
        if name in rules.LIBRARY_PROPERTIES and low not in ("", "none"):
            raise InputError(f"{target} would load the library {value}: use a built-in model")
        if name != "action":
            return ""
        if kind == "energymeter" and low.startswith("r"):
            raise InputError(f"{target} would reduce the circuit: remove action={value}")
        return value if kind not in rules.RUN_ACTIONS or low[:1] == rules.RUN_ACTIONS[kind] else ""

    def _note_rating(self, target: str, name: str, value: str) -> None:
        kind = target.partition(".")[0]
        source = rules.RATING_SOURCES.get(name, kind)
        if source in ("wiredata", "cndata", "tsdata"):
            value = value.replace(",", " ").partition(" ")[0]
        if name == "normamps" or f"{source}.{value}" in self._rated:
            self._rated.add(target)
        elif name in ("linecode", "geometry", "like"):
            self._rated.discard(target)


def _subject(command: str, words: list[Word]) -> str:
    if not words or not bare(words[0][1]):
        raise InputError(f"{command} is given nothing to act on: name it")
    return bare(words[0][1])


def _is_default(option: str, value: str) -> bool:
    initials = {"cktmodel": "m", "parallel": "nf", "seasonrating": "nf"}.get(option, "")
    return bool(value) and value[0].lower() in initials
