"""The one table of options. The functions, the estimators and the command all follow from it."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

from .._errors import advice, named, warn
from . import checks
from .losses import LOSSES, Loss, loss_named, loss_of
from .modes import MODES, Mode

Function = TypeVar("Function", bound=Callable[..., Any])

# These say where training runs. In the repeatable modes they do not shape the model.
PLACEMENT = ("workers", "barrier", "start_method", "pin")
# These say what is minimised.
OBJECTIVE = ("loss", "l2", "l1", "penalty_weighting", "fit_intercept", "class_weight")


def _option(
    default: Any, check: Callable[[str, Any], Any], about: str, optional: bool = False
) -> Any:
    """`about` is the command's help for the option. An optional one may be None."""
    rules = {"check": check, "about": about, "optional": optional or default is None}
    return field(default=default, metadata=rules)


def _choice(
    default: str | None, allowed: Collection[str], about: str, optional: bool = False
) -> Any:
    check = partial(checks.check_choice, allowed=allowed)
    return _option(default, check, f"{about}: {', '.join(allowed)}", optional)


_non_negative = partial(checks.check_number, may_be_zero=True)
_seed = partial(checks.check_integer, lowest=0, highest=2**64 - 1)
_rank = partial(checks.check_integer, highest=1024)
_START_METHODS = ("thread", "fork", "spawn", "forkserver")


@dataclass(frozen=True)
class Request:
    """The options as the caller gave them. None leaves a choice to us."""

    mode: str = _choice("auto", MODES, "the algorithm")
    workers: int | None = _option(None, checks.check_workers, "processes; -1 for all CPUs")
    loss: str = _choice("logistic", LOSSES, "what is minimised")
    epochs: int | None = _option(None, checks.check_integer, "passes over the rows")
    batch_size: int | None = _option(None, checks.check_integer, "rows in a step")
    step_size: float | None = _option(None, checks.check_number, "the first step")
    schedule: str | None = _choice(None, ("constant", "linear"), "the step's decay")
    l2: float = _option(0.0, _non_negative, "the weight of the L2 penalty")
    l1: float = _option(0.0, _non_negative, "the weight of the L1 penalty")
    penalty_weighting: str = _choice("uniform", ("uniform", "frequency"), "each feature's penalty")
    fit_intercept: bool = _option(True, checks.check_flag, "fit an intercept")
    class_weight: Mapping[Any, float] | str | None = _option(
        None, checks.check_class_weight, "balanced, or LABEL=WEIGHT,..."
    )
    huber_delta: float = _option(1.0, checks.check_number, "where the Huber loss turns linear")
    quantile: float = _option(0.5, checks.check_fraction, "the level of the quantile loss")
    shuffle: bool = _option(True, checks.check_flag, "shuffle the rows")
    seed: int = _option(0, _seed, "seeds the order of the rows")
    patience: int | None = _option(
        None, checks.check_integer, "stop after this many epochs with no gain in validation"
    )
    tol: float | None = _option(None, _non_negative, "SVRG and SAGA stop once weights move less")
    barrier: str = _choice("auto", ("auto", "multiprocessing", "native"), "where workers meet")
    start_method: str | None = _choice(None, _START_METHODS, "how workers start")
    pin: str | None = _choice("node", ("node", "core"), "where workers stay", optional=True)
    factors: int | None = _option(None, _rank, "the rank of a factorisation machine")
    tweedie_power: float = _option(1.5, checks.check_power, "the Tweedie loss's, between 1 and 2")

    @property
    def mode_traits(self) -> Mode:
        return MODES[self.mode]

    @property
    def loss_traits(self) -> Loss:
        return loss_of(vars(self))

    @property
    def penalised(self) -> bool:
        return self.l2 > 0 or self.l1 > 0

    def shaping(self) -> dict[str, Any]:
        """The options that shape the model."""
        return {name: value for name, value in vars(self).items() if name not in PLACEMENT}

    def for_trials(self) -> "Request":
        """The same loss, for the default solver on one worker. It judges for every mode."""
        kept = "loss", "fit_intercept", *(loss.option for loss in LOSSES.values() if loss.option)
        return Request(**{name: vars(self)[name] for name in kept}, workers=1)

    def settle(self, **choices: Any) -> "Settings":
        return Settings(**vars(self) | choices)


@dataclass(frozen=True, kw_only=True)
class Settings(Request):
    """A request whose choices have been made. Placement is chosen apart, as a `Placement`."""

    epochs: int
    batch_size: int
    step_size: float  # for the adaptive rule, a multiple of its own
    schedule: str
    # No caller can give these. They follow from held-out rows.
    shrinkage: float = 1.0  # multiplies what the trained model adds to the best constant
    advised: bool = False  # those rows chose the epochs, and so their regime


@dataclass(frozen=True)
class Extras:
    """The arguments of a call that are data or observers, and so not kept in `Model.options`."""

    sample_weight: Any = None
    exposure: Any = None
    validation: Any = None
    init: Any = None
    checkpoint: Any = None
    progress: bool | None = None
    callback: Callable[[Any], object] | None = None


ARGUMENTS = {each.name: each for each in (*fields(Request), *fields(Extras))}

_PENALTIES = "pass l2= or l1=, which weigh against the mean loss"
_SCIKIT_LEARN = {
    "alpha": f"{_PENALTIES}: l2=alpha for SGD, l1=alpha for Lasso, l2=alpha/rows for Ridge",
    "C": f"{_PENALTIES}: l2=1/(C * rows)",
    "penalty": _PENALTIES,
    "l1_ratio": f"{_PENALTIES}: l1=alpha * l1_ratio, l2=alpha * (1 - l1_ratio)",
    "max_iter": "pass epochs=, or leave it out to have it chosen",
    "eta0": "pass step_size=, or leave it out to have it chosen",
    "learning_rate": "pass step_size= and schedule=, or leave them out to have them chosen",
    "epsilon": "pass huber_delta=",
    "solver": "pass mode='saga' for the exact optimum, or leave it out",
    "n_jobs": "pass workers=",
    "random_state": "pass seed=",
    "verbose": "pass progress=",
    "warm_start": "pass init=model",
}
_NEAREST_LOSS = {
    "log": "logistic",
    "modified_huber": "squared_hinge",
    "perceptron": "hinge",
    "absolute_error": "quantile",
    "epsilon_insensitive": "quantile",
    "squared_epsilon_insensitive": "squared",
}


def refuse_unknown(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            near = "".join(f"did you mean {n}?" for n in difflib.get_close_matches(name, known, 1))
            renamed = f"pass {named(name)}=" if named(name) in known else None
            remedy = (
                renamed or _SCIKIT_LEARN.get(name) or near or f"the options are {', '.join(known)}"
            )
            raise TypeError(f"unexpected keyword argument {name!r}; {remedy}")


def check_arguments(
    given: Mapping[str, Any], without: Collection[str] = ()
) -> tuple[Request, Extras]:
    """Sort a call's keyword arguments, and fill in the defaults."""
    refuse_unknown(given, [name for name in ARGUMENTS if name not in without])
    options: dict[str, Any] = {}
    extras: dict[str, Any] = {}
    for name, value in given.items():
        rules = ARGUMENTS[name].metadata
        if name == "loss" and (loss := loss_named(value)):
            value = loss.name
        elif name == "loss" and (nearest := _NEAREST_LOSS.get(str(value))):
            raise ValueError(f"there is no {value!r} loss; the nearest is {named('loss', nearest)}")
        if not rules:
            extras[name] = value
        else:
            absent = value is None and rules["optional"]
            options[name] = None if absent else rules["check"](name, value)
    request = Request(**_kept_with_the_loss(extras.get("init"), options.get("loss")) | options)
    if request.step_size and request.mode_traits.with_step:
        request = replace(request, mode=request.mode_traits.with_step)
    request = _with_factors_checked(request, getattr(extras.get("init"), "factors_", None))
    if request.tol is not None and not request.mode_traits.variance_reduced:
        raise ValueError(
            f"{named('tol')} needs an SVRG or SAGA mode; to stop {request.mode!r} early, "
            f"pass {named('validation')} and {named('patience')}"
        )
    for option, name in ("quantile", "quantile"), ("tweedie_power", "tweedie"):
        if vars(request)[option] != getattr(Request, option) and request.loss != name:
            warn(f"{named(option)} has no effect without {named('loss', name)}")
    if request.class_weight is not None:
        check_classifies("class_weight", request)
    return request, Extras(**extras)


def _with_factors_checked(request: Request, earlier: Any) -> Request:
    """A model that has factors goes on with them."""
    if earlier is not None:
        if request.factors not in (None, rank := earlier.shape[1]):
            asked = named("factors", request.factors)
            raise ValueError(f"{named('init')} has {rank} factors, and cannot go on with {asked}")
        request = replace(request, factors=rank)
    if request.factors and not request.mode_traits.has_factors:
        able = ", ".join(repr(name) for name, mode in MODES.items() if mode.has_factors)
        raise ValueError(f"{named('mode', request.mode)} cannot train factors; these can: {able}")
    return request


def _kept_with_the_loss(init: Any, loss: str | None) -> dict[str, Any]:
    """A model that goes on with its own loss keeps that loss's parameter, such as its quantile."""
    before = getattr(init, "options", None)
    if not (loss and isinstance(before, dict) and before.get("loss") == loss):
        return {}
    option = LOSSES[loss].option
    return {option: before[option]} if option else {}


def check_classifies(option: str, request: Request) -> None:
    if not request.loss_traits.classifies:
        loss = named("loss", request.loss)
        raise ValueError(f"{named(option)} needs a classification loss; got {loss}")


def check_incremental(request: Request) -> None:
    """Refuse what cannot be trained on a part of the rows at a time."""
    if request.mode_traits.variance_reduced:
        whole = advice("use train", command="leave out --stream", estimator="use fit")
        raise ValueError(
            f"mode {request.mode!r} needs the whole data set; {whole}, or another mode"
        )
    if request.class_weight == "balanced":
        pairs = advice("a dict", command="pairs such as 1=5,-1=1")
        balanced = named("class_weight", "balanced")
        raise ValueError(f"{balanced} needs the whole data set; pass {pairs}")


def lists_arguments(
    without: Collection[str] = (), more: Mapping[str, Any] = {}
) -> Callable[[Function], Function]:
    """Show the table's arguments in place of a function's `**options`, for `help` and `inspect`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        shared = [
            keyword(name, default=each.default, annotation=each.type)
            for name, each in ARGUMENTS.items()
            if name not in without and name not in signature.parameters
        ]
        shared += [keyword(name, default=default) for name, default in more.items()]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *shared])
        return function

    return decorate
