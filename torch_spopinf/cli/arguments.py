"""The command's options. This module imports nothing heavy, so that help is immediate."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from torch_spopinf import __version__

_PATH_FORMATS = ".npy, .npz, .mat, .nc, .csv, .tsv, .txt or .dat"
_MODELS_STEP = "the time between rows, in the model's unit (default: the model's step)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spopinf: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all the commands."""
    parser = _Parser(
        prog="spopinf",
        description="Learn an energy-preserving stochastic quadratic model from a time series, and run it.",
        epilog="Start with `spopinf demo`. `spopinf COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"spopinf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_options in [
        ("demo", "fit Lorenz-84 from generated data", _add_demo),
        ("fit", "fit a model to data files and compare it with them", _add_fit),
        ("forecast", "continue a data file with an ensemble of a saved model", _add_forecast),
        ("verify", "score a saved model's forecasts of a data file, beside simple rivals", _add_verify),
        ("assimilate", "estimate a saved model's states from a file of noisy sensors with gaps", _add_assimilate),
        ("simulate", "run a saved model and write its paths", _add_simulate),
        ("show", "print a saved model, and whether it is sure to stay bounded", _add_show),
        ("export", "write a saved model for use without torch", _add_export),
    ]:
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        add_options(command)
        command.add_argument("--json", action="store_true", help="print one JSON object instead of text")
    return parser


def _add_demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=_path, default="lorenz84.safetensors", metavar="MODEL", help="default: %(default)s")
    add("--report", type=_path, default="lorenz84.png", metavar="FIGURE", help="default: %(default)s")
    add("--seed", type=_seed, default=0, metavar="S", help="seed of the data (default: 0)")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [FILE ...] [--dt DT | --time-column C] --out MODEL [options]"
    add = parser.add_argument
    add(
        "files",
        type=_path,
        nargs="+",
        metavar="FILE",
        help="text, .xlsx, Parquet, .npy, .npz, .mat, HDF5 or NetCDF; one a trajectory or one a time step, or a folder",
    )
    add("--out", type=_path, required=True, metavar="MODEL", help="the model file to write")
    add("--report", type=_path, metavar="FIGURE", help="draw the model against the data (.png, .pdf or .svg)")
    add("--stderr", action="store_true", help="list the coefficients with their standard errors")
    add("--seed", type=_seed, default=0, metavar="S", help="seed of every simulation (default: 0)")

    add = _add_reading(parser, "the time between rows").add_argument
    add("--discard", type=_whole, default=0, metavar="N", help="drop each trajectory's first N snapshots")
    add("--standardize", action="store_true", help="weigh variables of different units alike")
    add(
        "--rank", type=_rank, metavar="R", help="reduce fields to R POD modes, or to a share of the energy such as 0.99"
    )
    add(
        "--stacked", type=_sizes, metavar="K", help="a field stacks K equal variables, or some of sizes A,B; scale each"
    )
    add("--area-weights", action="store_true", help="weigh a latitude-longitude field by the areas of its cells")
    _add_model(parser)
    _add_stencil(parser)
    _add_estimator(parser)


def _add_reading(parser: argparse.ArgumentParser, step_help: str) -> Any:
    """Add the flags of every command that reads data files, and return their main group."""
    data = parser.add_argument_group("data")
    add = data.add_argument
    add("--dt", type=_positive, help=step_help)
    add("--time-column", metavar="C", help="the column or variable of times or dates; or several: year,month,day")
    add("--columns", metavar="A,B", help="the states, by name or 0-based index, such as 1,2,9 or 1-8")
    add("--variables", metavar="A,B", help="the arrays to use, in a file that holds several")
    add(
        "--inputs",
        metavar="A,B",
        help="the columns or variables that drive the model, such as a control or a parameter",
    )
    add(
        "--t0",
        type=_finite,
        metavar="T",
        help="for a season: the first row's time, if there are no stamps (default: 0)",
    )
    add("--member-column", metavar="C", help="the column that names each row's trajectory (default: one named member)")
    add("--name-column", metavar="C", help="in a long table, the column of names; each name becomes one state")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by name or 0-based index")
    add("--axes", metavar="A,B", help="name the axes of a bare array, such as member,time,x,channel")
    add("--transpose", action="store_true", help="time runs along the last axis")
    add("--missing", type=_markers, action="extend", default=[], metavar="VALUE", help="a number or word for no value")
    add("--time-unit", metavar="NAME", help="the unit of time in figures, such as s, where the file names none")

    add = parser.add_argument_group("text files (detected unless given)").add_argument
    add("--delimiter", metavar="D", help="one character, or tab, or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add("--skip-rows", type=_whole, default=0, metavar="N", help="lines to pass over")
    add(
        "--layout",
        choices=["auto", "table", "months", "snapshots"],
        default="auto",
        help="plain columns, a year's months a row, or one time step a file",
    )
    add("--date-format", metavar="F", help="such as %%d/%%m/%%Y")
    add("--encoding", metavar="NAME", help="such as cp1251")
    return data


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--constraint", choices=["energy", "none"], default="energy", help="on the quadratic term (default: energy)")
    add(
        "--exclude",
        type=_triple,
        action="append",
        default=[],
        metavar="I,J,K",
        help="free a monomial of the constraint",
    )
    add("--screen", action="store_true", help="free the monomials that the data contradict")
    add("--no-constant", dest="constant", action="store_false", help="infer no constant forcing")
    add("--cubic", action="store_true", help="add cubic terms; implies --auto, unless an estimator's option is given")
    add("--noise", choices=["diagonal", "full"], help="independent noise (the default), or correlated across states")
    add("--bilinear", action="store_true", help="let the inputs also multiply the states")
    add(
        "--period", type=_period, metavar="P|year", help="add a season of this length, or one that follows the calendar"
    )
    add("--harmonics", type=_count, metavar="H", help="those of the season (default: 2, or what --auto chooses)")
    add("--closure", choices=["memory", "neural"], help="add a memory of the past, or a network too; implies --auto")


def _add_stencil(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("grids").add_argument
    add("--lattice", type=_shape, metavar="N|NYxNX", help="fit one stencil to all the sites of fields of this size")
    add("--spectral", action="store_true", help="fit coefficients for each wavenumber, in place of a stencil")
    add("--ends", type=_ends, metavar="E", help="periodic (the default) or zero; or one an axis, with a comma")
    add("--reach", type=_whole, metavar="R", help="the sites that it sees on each side (default: 2)")
    add("--conserve-mass", action="store_true", help="keep each channel's sum over the sites")


def _add_new_size(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lattice", type=_shape, metavar="N|NYxNX", help="move a stencil to this size first")


def _add_estimator(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("estimator").add_argument
    add("--auto", action="store_true", help="choose the options below by simulation; recommended for real data")
    add(
        "--stationary",
        action=argparse.BooleanOptionalAction,
        help="whether the data have long-run statistics to keep (default: decided from the data)",
    )
    add(
        "--scheme",
        choices=["euler", "midpoint", "flow", "integral"],
        help="default: euler, or for a stencil midpoint; flow suits coarse sampling, and integral smooth simulations",
    )
    add("--from-observations", action="store_true", help="learn from noisy values with gaps, through a smoother")
    add("--ridge", type=_not_negative, help="penalty on the coefficients, in the data's units")
    add("--shrinkage", type=_not_negative, metavar="X", help="penalty on the quadratic terms, worth X transitions")
    add("--input-shrinkage", type=_not_negative, metavar="X", help="the same on the terms of the inputs")
    add("--seasonal-shrinkage", type=_not_negative, metavar="X", help="the same on those of the season")
    add("--max-iter", type=_count, metavar="N", help="the most rounds of the fit")
    add("--solver", choices=["auto", "direct", "cg"], help="for the constraint's equations (default: auto)")
    add("--bounded", action="store_true", help="fit the best model that is sure to stay bounded")
    add("--sparse", action="store_true", help="drop the terms that the data do not support")
    add(
        "--observation-noise",
        type=_numbers,
        nargs="?",
        const=True,
        metavar="LEVEL",
        help="correct for measurement noise: estimated, or of this standard deviation (one, or one a state)",
    )


def _add_forecast(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL FILE --steps N --out FILE [options]"
    add = parser.add_argument
    add("model", type=_path, metavar="MODEL", help="a model file")
    add("file", type=_path, metavar="FILE", help="the record to continue")
    add("--steps", type=_count, required=True, metavar="N", help="the number of steps")
    add("--out", type=_path, required=True, metavar="FILE", help=_PATH_FORMATS)
    add("--report", type=_path, metavar="FIGURE", help="draw a fan chart (.png, .pdf or .svg)")
    add("--members", type=_count, default=50, metavar="K", help="the size of the ensemble (default: %(default)s)")
    add("--seed", type=_seed, default=0, metavar="S", help="seed of the noise (default: 0)")
    _add_no_noise(parser)
    _add_future(parser, "one row for each step after the record's last")
    _add_fields(parser)
    _add_new_size(parser)
    _add_reading(parser, _MODELS_STEP)


def _add_verify(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL FILE [FILE ...] [--leads 1,3,6] [options]"
    add = parser.add_argument
    add("model", type=_path, metavar="MODEL", help="a model file")
    add("file", type=_path, metavar="FILE", help="a record or a run that the model has not seen, or a folder of runs")
    add("more_files", type=_path, nargs="*", default=[], metavar="FILE", help="further runs")
    add("--leads", type=_counts, metavar="A,B", help="in steps (default: a few, until the record forgets its start)")
    add(
        "--training",
        type=_path,
        action="append",
        metavar="FILE",
        help="a file or folder to fit the rivals to (default: FILE)",
    )
    add("--training-t0", type=_finite, metavar="T", help="for a season: the time of that record's first row")
    add("--report", type=_path, metavar="FIGURE", help="draw the scores (.png, .pdf or .svg)")
    add("--members", type=_count, default=16, metavar="K", help="the size of each ensemble (default: %(default)s)")
    add(
        "--first-rows", action="store_true", help="forecast each run from its first row, as for a family of simulations"
    )
    add("--fields", action="store_true", help="score the fields of a model fitted with --rank, not its coefficients")
    add("--starts", type=_count, default=200, metavar="N", help="the most forecasts to make (default: %(default)s)")
    add("--seed", type=_seed, default=0, metavar="S", help="seed of the noise (default: 0)")
    _add_new_size(parser)
    _add_reading(parser, _MODELS_STEP)


def _add_assimilate(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL FILE --out FILE [options]"
    add = parser.add_argument
    add("model", type=_path, metavar="MODEL", help="a model file")
    add("file", type=_path, metavar="FILE", help="the observations: states, some of them by name, or fields")
    add("--out", type=_path, required=True, metavar="FILE", help=f"the estimate: {_PATH_FORMATS}")
    add("--spread", type=_path, metavar="FILE", help="write its standard deviation too")
    add("--report", type=_path, metavar="FIGURE", help="draw it beside the observations (.png, .pdf or .svg)")
    add("--noise", type=_numbers, metavar="S", help="the sensors' standard deviation, or one each (default: estimated)")
    add("--lag", type=_whole, default=0, metavar="N", help="use the observations of N later steps too (default: 0)")
    add("--members", type=_count, metavar="K", help="the size of the ensemble (default: by the model's)")
    add("--seed", type=_seed, default=0, metavar="S", help="seed of the noise (default: 0)")
    _add_fields(parser)
    _add_new_size(parser)
    _add_reading(parser, _MODELS_STEP)


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=_path, metavar="MODEL", help="a model file")
    add("--steps", type=_count, required=True, metavar="N", help="the number of steps")
    add("--out", type=_path, required=True, metavar="FILE", help=_PATH_FORMATS)
    add("--members", type=_count, metavar="K", help="run an ensemble of K paths")
    add("--seed", type=_seed, default=0, metavar="S", help="seed of the noise (default: 0)")
    add("--dt", type=_positive, help="the time between outputs (default: that of the fitted record)")
    add("--start", type=_numbers, metavar="A,B", help="the initial state (default: the record's last)")
    add("--substeps", type=_count, metavar="N", help="parts a step (default: enough to resolve the model)")
    add(
        "--method",
        choices=["rk4", "euler", "exponential"],
        default="rk4",
        help="the integrator (default: rk4); exponential suits a stiff model",
    )
    _add_no_noise(parser)
    add("--t0", type=_finite, metavar="T", help="for a season: the time of the start (default: the record's last)")
    _add_future(parser, "one row for each step, from the start on")
    _add_fields(parser)
    _add_new_size(parser)


def _add_future(parser: argparse.ArgumentParser, rows: str) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--future-inputs", type=_path, metavar="FILE", help=f"the model's inputs: {rows}")
    add("--input-values", type=_numbers, metavar="A,B", help="or constant inputs, such as a parameter")


def _add_no_noise(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-noise", dest="noise", action="store_false", help="run the model deterministically")


def _add_fields(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--fields",
        action=argparse.BooleanOptionalAction,
        help="write fields, not coefficients (the default for a model fitted with --rank or --lattice)",
    )


def _add_show(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=_path, metavar="MODEL", help="a model file")
    parser.add_argument("--equations", action="store_true", help="print every equation, however large the model")


def _add_export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=_path, metavar="MODEL", help="a model file")
    add("--out", type=_path, required=True, metavar="FILE", help=".onnx for one step; .npz or .mat for the operators")
    add("--dt", type=_positive, help="the length of the step (default: that of the fitted record)")
    add("--substeps", type=_count, metavar="N", help="parts a step (default: enough to resolve the model)")
    add("--method", choices=["rk4", "euler"], default="rk4", help="the integrator (default: rk4)")
    _add_new_size(parser)


def _checked(convert: Callable[[str], Any], valid: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if valid(value := convert(text)):
                return value
        except (ValueError, RuntimeError):
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {expected}")

    return parse


_path = _checked(lambda text: Path(text).expanduser(), lambda path: True, "a path")
_count = _checked(int, lambda n: n > 0, "a whole number above zero")
_whole = _checked(int, lambda n: n >= 0, "a count")
_not_negative = _checked(float, lambda x: 0 <= x < math.inf, "zero or more")
_sizes = _checked(lambda text: list(map(int, text.split(","))), lambda n: min(n) > 0, "a count, or sizes such as 20,30")
_seed = _checked(int, lambda n: 0 <= n < 2**63, "a whole number, zero or more")
_positive = _checked(float, lambda x: 0 < x < math.inf, "a positive number")
_finite = _checked(float, math.isfinite, "a number")
_period = _checked(
    lambda text: text if text == "year" else float(text),
    lambda p: p == "year" or 0 < p < math.inf,
    "a length of time, or year",
)
_numbers = _checked(lambda text: [float(part) for part in text.split(",")], bool, "a number, or several with commas")
_markers = _checked(lambda text: text.split(","), all, "a number or a word, or several with commas")
_counts = _checked(
    lambda text: sorted(set(map(int, text.split(",")))), lambda n: n[0] > 0, "a list of steps above zero, such as 1,3,6"
)
_triple = _checked(lambda text: tuple(map(int, text.split(","))), lambda t: len(t) == 3, "three indices such as 1,3,5")
_shape = _checked(
    lambda text: tuple(map(int, text.lower().split("x"))),
    lambda n: len(n) < 3 and min(n) > 1,
    "a size such as 64 or 32x48",
)
_ends = _checked(lambda text: text.split(","), lambda ends: {*ends} <= {"periodic", "zero"}, "periodic or zero")
_rank = _checked(
    lambda text: int(text) if text.isdecimal() else float(text),
    lambda rank: rank > 0 and (isinstance(rank, int) or rank < 1),
    "a number of modes, or a fraction between 0 and 1",
)
