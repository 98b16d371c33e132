"""The statsmodels wrapper. The results label their own output, so it only passes members through."""

import os
from typing import Any

from statsmodels.base.wrapper import ResultsWrapper

from mixedglm.models.loading import load


class MixedResultsWrapper(ResultsWrapper):
    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` sees the results class as well as the wrapper."""
        return type(self._results)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return MixedResultsWrapper, (self._results,)

    def __repr__(self) -> str:
        return repr(self._results)

    def _repr_html_(self) -> str:
        return self._results._repr_html_()

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the fit to `path`, for `mixedglm.load`; with `remove_data`, without its rows."""
        self._results.save(path, remove_data)

    @classmethod
    def load(cls, path: Any) -> Any:
        """The same as `mixedglm.load`."""
        return load(path)
