"""The methods by which a fitted estimator shows and stores what it found."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._runtime.store.urls import PathLike
from .._runtime.text import html_summary
from .explain.findings import group, with_stability
from .explain.graphml import write_graphml
from .explain.recorded import Recorded
from .explain.summary import Summary, summarise
from .parameter_checks import check_flag
from .record.fitted import Fitted
from .record.storage import save_model


class Results(Recorded):
    """The part of an estimator that only reads its record. `HeatFlowModel` sets the attributes."""

    threshold: bool
    refit: bool
    intercept_: float | np.ndarray
    _fitted: Fitted

    @cached_property
    def coef_(self) -> np.ndarray:
        """The coefficients. A large model assembles them when they are first asked for."""
        record = self._fitted_for("coef_")
        return record.coef[0] if record.classes is None and record.n_rows == 1 else record.coef

    @cached_property
    def support_(self) -> np.ndarray:
        """Which features are selected. A large model assembles this when it is first asked for."""
        return self._fitted_for("support_").support

    def _fitted_for(self, name: str) -> Fitted:
        if not self.__sklearn_is_fitted__():
            raise AttributeError(f"The model is not fitted, so it has no {name}.")
        return self._fitted

    def _record(self) -> Fitted:
        check_is_fitted(self)
        # The user may have changed whatever has been assembled.
        coefficients = self._fitted.coefficients.changed(
            vars(self).get("coef_"), vars(self).get("support_")
        )
        return replace(
            self._fitted, coefficients=coefficients, intercept=np.atleast_1d(self.intercept_)
        )

    def communities(
        self, *, cohesive: bool = False, stability: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """The selected features, grouped into the connected pieces that they form in the graph.

        Parameters
        ----------
        cohesive : bool, default False
            Also split the pieces where neighbours push opposite ways, and where only a few stray
            edges join two groups. The summary and the report show these communities.
        stability : pandas.DataFrame, optional
            What `stability` returned for this model. By default, the shares that are stored with
            the model or, failing those, the shares of its search's folds.

        Returns
        -------
        pandas.DataFrame
            A row for each community, strongest first: its ``size``, its ``strength`` (the norm
            of its coefficients), its ``mean_coef``, and its ``features``, largest first. With
            either argument, also the ``direction`` in which it pushes, and its ``stability``: the
            mean share of refits that select its features, or NaN if there were none.
        """
        record = with_stability(self._record(), stability)
        if check_flag("cohesive", cohesive) or stability is not None:
            return group(record, cohesive).table
        return record.communities()

    def summary(self, *, stability: pd.DataFrame | None = None) -> Summary:
        """How well the model predicts, whether the graph helped, what it found, and what is next.

        Parameters
        ----------
        stability : pandas.DataFrame, optional
            As for `communities`.

        Returns
        -------
        Summary
            It prints as text, and a notebook shows it as HTML. ``to_dict()`` gives its figures.
        """
        record = with_stability(self._record(), stability)
        return summarise(record, self.threshold or self.refit)

    def report(self, path: PathLike, *, stability: pd.DataFrame | None = None) -> str:
        """Write the summary, with its plots and tables, as one HTML page.

        Parameters
        ----------
        path : path or URL
            The ``.html`` file to write or replace.
        stability : pandas.DataFrame, optional
            As for `communities`.

        Returns
        -------
        str
            Where the page is.
        """
        from .report import report_on  # late, since matplotlib is slow to import

        return report_on(self, self.summary(stability=stability), path, stability)

    def to_graphml(self, path: PathLike, *, stability: pd.DataFrame | None = None) -> str:
        """Write the selected features, their coefficients and their edges, for Cytoscape or Gephi.

        The edges have no weights. A vertex has its ``name`` and ``label``; its ``coef``, or
        ``coef_NAME`` for each class or response; their norm, ``strength``; its ``community`` in the
        summary and that one's ``direction``; its row in `communities`, as ``connected_piece``; and
        its ``stability``, if there were refits.

        Parameters
        ----------
        path : path or URL
            The ``.graphml`` file to write or replace.
        stability : pandas.DataFrame, optional
            As for `communities`.

        Returns
        -------
        str
            Where the file is.
        """
        return write_graphml(with_stability(self._record(), stability), path)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the fitted model. `load` opens it, and it predicts without its graph.

        Parameters
        ----------
        path : path or URL
            The folder to write.
        overwrite : bool, default False
            Replace a different stored result.
        """
        save_model(self._record(), self.get_params(deep=False), path, overwrite)

    def _repr_html_inner(self) -> str:
        diagram = str(super()._repr_html_inner())
        if not self.__sklearn_is_fitted__():
            return diagram
        facts = html_summary("Fitted model", self._record().facts())
        details = f"<details><summary>Details</summary>{facts}</details>"
        return self.summary()._repr_html_() + details + diagram

    def _repr_mimebundle_(self, **kwargs: object) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_inner()}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")
