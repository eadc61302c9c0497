"""What the plots and the report need of an estimator."""

from sklearn.base import BaseEstimator

from ..record.fitted import Fitted


class Recorded(BaseEstimator):
    """An estimator that gives its parameters and, once it is fitted, its record."""

    def _record(self) -> Fitted:
        """The record, with any change that the user has made to the coefficients."""
        raise NotImplementedError
