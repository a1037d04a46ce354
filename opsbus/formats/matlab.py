"""The part of MATLAB that a case file needs: tables, and the arithmetic that converts their units.

Anything else could change the data, so it is refused by line and never skipped.
"""

import re
from pathlib import Path

import numpy as np

from opsbus.formats.matlab_arithmetic import CodeError, Expression, Matrix, Workspace
from opsbus.formats.matlab_literals import STRING, Source, read_literal, unquote
from opsbus.formats.matlab_value import Value
from opsbus.formats.matpower_columns import INDEX_FUNCTIONS
from opsbus.formats.text import located

_GAP = re.compile(r"[\s;,]*+")
_END = re.compile(r"\s*+(?:[;,]|$)")
_FUNCTION = re.compile(r"function\b\s*+(\w++|\[[\w\s,]*+\])\s*+=\s*+[\w.-]++(?:\s*+\([^)]*+\))?")
_KEYWORD = re.compile(r"(?:if|elseif|else|end|endif|endfunction|return|define_constants)\b")
_OTHER_BLOCK = re.compile(r"(?:for|parfor|while|switch|try|function|do|unwind_protect)\b")
_INDICES = re.compile(rf"\[([\w\s,~]++)\]\s*+=\s*+({'|'.join(INDEX_FUNCTIONS)})\b(?:\(\))?")
_NEW_STRUCT = re.compile(r"(\w++)\s*+=\s*+struct\b(?:\(\))?")
_NAME = re.compile(r"([A-Za-z]\w*+(?:\.\w++)*+)\s*+")
_EQUALS = re.compile(r"=(?!=)\s*+")
_CELL = re.compile(rf"\{{\s*+(\d{{1,9}})(?:\s*+,\s*+1)?\s*+\}}\s*+=\s*+({STRING})")
_TEXT = re.compile(STRING)
_TRANSPOSE = re.compile("'")
_PIECE = re.compile(rf"{STRING}|[;,()\[\]{{}}]")


def parse_struct(path: Path, text: str) -> dict[str, Value]:
    """The fields of the struct that the file returns, or its variables if it has no struct."""
    return _Script(path, text).run()


class _Script:
    def __init__(self, path: Path, text: str) -> None:
        self._path, self._source = path, Source(text)
        self._workspace = Workspace(allowance=2 * len(text) + 10**7)
        self._variables = self._workspace.variables
        self._struct = ""
        self._outputs: list[str] = []
        self._open_ifs: list[int] = []  # their lines
        self._has_returned = False

    def run(self) -> dict[str, Value]:
        source = self._source
        while not self._has_returned and self._at_statement():
            line, code, start = source.line, source.code, source.offset
            try:
                self._statement()
            except CodeError as error:
                shown = code[start : start + 60].strip() + "..." * (len(code) > start + 60)
                raise located(self._path, line, _refusal(shown, error)) from None
        if self._open_ifs and not self._has_returned:
            raise located(self._path, self._open_ifs[-1], "this `if` has no `end`")
        if not self._struct:
            wanted = self._outputs or ["baseMVA", "bus", "gen", "branch", "gencost", "bus_name"]
            return {name: self._variables[name] for name in wanted if name in self._variables}
        return {value.name: value for name, value in self._variables.items() if "." in name}

    def _at_statement(self) -> bool:
        source = self._source
        while source.take(_GAP) and source.offset == len(source.code):
            if not source.next_line():
                return False
        return True

    def _statement(self) -> None:
        source = self._source
        if found := source.take(_KEYWORD):
            return self._keyword(found[0])
        if found := source.take(_FUNCTION):
            return self._begin(re.findall(r"\w+", found[1]))
        if found := source.take(_INDICES):
            self._define(re.findall(r"\w+|~", found[1]), INDEX_FUNCTIONS[found[2]])
        elif found := source.take(_NEW_STRUCT):
            if any("." in name for name in self._variables):
                raise CodeError("it discards the case")
        elif found := source.take(_NAME):
            self._assign(found[1])
        else:
            raise CodeError("it is not an assignment")
        if not source.take(_END):
            raise CodeError(f"unexpected {source.code[source.offset :].strip()[:20]!r}")
        return None

    def _begin(self, outputs: list[str]) -> None:
        if self._outputs or self._variables:
            raise CodeError("a case file holds one function, which comes first")
        self._outputs = outputs
        self._struct = outputs[0] if len(outputs) == 1 else ""

    def _define(self, names: list[str], constants: dict[str, int]) -> None:
        if len(names) > len(constants):
            raise CodeError(f"that function returns only {len(constants)} values")
        for name, number in zip(names, constants.values(), strict=False):
            self._variables[name] = Value(self._path, name, numbers=np.array([[float(number)]]))

    def _keyword(self, word: str) -> None:
        if word == "define_constants":
            for constants in INDEX_FUNCTIONS.values():
                self._define(list(constants), constants)
        elif word == "return":
            self._has_returned = True
        elif word == "if":
            self._open_ifs.append(self._source.line)
            while word in ("if", "elseif") and not self._condition():
                word = self._skip_to("elseif", "else", "end")
            if word == "end":
                self._open_ifs.pop()
        elif self._open_ifs:
            if word.startswith("else"):  # an earlier branch has run
                self._skip_to("end")
            self._open_ifs.pop()
        elif word.startswith("else"):
            raise CodeError("it has no `if`")

    def _condition(self) -> bool:
        value = self._evaluate()
        if np.isnan(value).any():
            raise CodeError("its condition is not a number")
        return bool(value.size and value.all())

    def _skip_to(self, *stops: str) -> str:
        """Pass over code that does not run, up to one of these words of the same `if`."""
        source, depth = self._source, 0
        while self._at_statement():
            if not (found := source.take(_KEYWORD) or source.take(_OTHER_BLOCK)):
                self._skip_statement()
                continue
            word = "end" if found[0].startswith("end") else found[0]
            if depth == 0 and word in stops:
                return word
            depth += (word == "if" or found.re is _OTHER_BLOCK) - (word == "end")
        raise CodeError("the file ends before the `end` of this `if`")

    def _skip_statement(self) -> None:
        source, brackets = self._source, 0
        while True:
            for piece in _PIECE.finditer(source.code, source.offset):
                brackets += (piece[0] in "([{") - (piece[0] in ")]}")
                if brackets <= 0 and piece[0] in ";,":
                    source.offset = piece.end()
                    return
            source.offset = len(source.code)
            if brackets <= 0 or not source.next_line():
                return

    def _assign(self, name: str) -> None:
        source = self._source
        struct, _, field = name.partition(".")
        if field and not self._outputs:
            self._struct = self._struct or struct
        if bool(field) != (struct == self._struct):
            raise CodeError(f"only the fields of {self._struct or 'the case'} can be set")
        value = Value(self._path, field or name, source.line)
        if source.take(_EQUALS):
            self._variables[name] = self._filled(value)
        elif cell := source.take(_CELL):
            words = self._variables.setdefault(name, value).words
            if not 1 <= int(cell[1]) <= len(words) + 1 or self._variables[name].numbers.size:
                raise CodeError("cells must be set in order, from 1")
            words[int(cell[1]) - 1 : int(cell[1])] = [[unquote(cell[2])]]
        else:
            self._assign_part(name)

    def _filled(self, value: Value) -> Value:
        source, first = self._source, None
        if text := source.take(_TEXT):
            value.words = [[unquote(text[0])]]
            return value
        if source.code.startswith(("[", "{"), source.offset):
            read_literal(source, value, self._workspace)
            if value.words and source.take(_TRANSPOSE):
                value.row_lines = []
                if len(set(map(len, value.words))) > 1:
                    raise CodeError("its rows differ in length")
                value.words = [list(row) for row in zip(*value.words, strict=True)]
            if value.words or _END.match(source.code, source.offset):
                return value
            first = value.matrix()
        result = self._evaluate(first)
        self._workspace.spend(result.size)
        value.numbers, value.is_computed = result.copy(), True
        if len(value.row_lines) != len(result):
            value.row_lines = []
        return value

    def _assign_part(self, name: str) -> None:
        source, table = self._source, self._workspace.matrix(name)
        target = Expression(self._workspace, source.code, source.offset)
        rows, columns = target.subscripts(table)
        target.expect("=")
        source.offset = target.start
        new, shape = self._evaluate(), (rows.size, columns.size)
        if new.size != 1 and new.squeeze().shape != tuple(n for n in shape if n != 1):
            raise CodeError("its two sides differ in size")
        value = self._variables[name]
        value.numbers = table.astype(np.result_type(table, new), copy=False)
        value.numbers[rows, columns] = new if new.size == 1 else new.reshape(shape)
        value.is_computed = True

    def _evaluate(self, first: Matrix | None = None) -> Matrix:
        expression = Expression(self._workspace, self._source.code, self._source.offset)
        result = expression.value(first)
        self._source.offset = expression.start
        return result


def _refusal(code: str, cause: CodeError) -> str:
    return (
        f"cannot read {code!r}: {cause}. Only a MATPOWER case's tables and arithmetic on them "
        "are read; if this is other code, run it in MATPOWER and use savecase"
    )
