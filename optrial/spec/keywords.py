"""The Python functions' keywords, which are the spec's keys."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np

from optrial.errors import InputError, suggestion, within_memory
from optrial.spec.base import Section
from optrial.spec.validation import validate
from optrial.tables.foreign import as_pandas

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Settings = TypeVar("Settings", bound=Section)


def public(
    section: type[Section],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorate a public function whose keywords are the keys of `section`.

    It then takes any library's frames. An unknown keyword or a lack of memory gives a clear error,
    and the result's warnings are issued as Python warnings.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        name = function.__name__
        known = inspect.signature(function).parameters

        @functools.wraps(function)
        def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            for key in sorted(kwargs.keys() - known.keys()):
                if key not in section.model_fields:
                    raise InputError(f"{name}: {key}: unknown key. {suggestion(key, known)}")
                if kwargs.pop(key) is not None:
                    raise InputError(
                        f"{name}: `{key}` is not one of its settings. It works in a spec, through"
                        " `optrial.run`."
                    )
            with within_memory(f"in {name}"):
                result = _with_pandas_frames(function, args, kwargs)
            for message in getattr(result, "warnings", ()):
                warnings.warn(message, stacklevel=2)
            return result

        return checked

    return decorate


def _with_pandas_frames(
    function: Callable[..., Result], args: Iterable[object], kwargs: Mapping[str, object]
) -> Result:
    keywords = {key: as_pandas(value) for key, value in kwargs.items()}
    return function(*map(as_pandas, args), **keywords)


def settings_for(kind: type[Settings], function: str, given: Mapping[str, Any]) -> Settings:
    """Validate the arguments that are keys of this section. None stands for the default."""
    plain = {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in given.items()
        if key in kind.model_fields and value is not None
    }
    return validate(kind, plain, function)
