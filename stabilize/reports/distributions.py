"""The distributions that both `analyze` and `simulate` give. Their methods inherit these docstrings."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import pandas as pd
from numpy.typing import ArrayLike

from stabilize.reports.measures import Measures


class Distributions(Measures, ABC):
    @abstractmethod
    def length_distribution(
        self, up_to: int | None = None, *, at: str = "any", arriving: str | None = None
    ) -> pd.DataFrame:
        """The distribution of the number in the system.

        Parameters
        ----------
        up_to : int, optional
            The most customers in all. By default, until little mass is left.
        at : {"any", "arrivals"}
            Read the queue at any time, or as arrivals find it.
        arriving : str, optional
            As arrivals of this class find it.

        Returns
        -------
        pandas.DataFrame
            Columns `in_system` and `probability`. ``attrs["beyond"]`` is the mass that is left out.
            A simulation adds `low` and `high`, the interval of `probability`.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or this is not given for the model.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> result.length_distribution(0).probability.round(3).tolist()
        [0.5]
        """

    @abstractmethod
    def joint_distribution(
        self, up_to: int | None = None, *, at: str = "any", arriving: str | None = None
    ) -> pd.DataFrame:
        """The joint distribution of the numbers of each class.

        Parameters
        ----------
        up_to : int, optional
            The most customers in all. By default, until little mass is left.
        at : {"any", "arrivals"}
            Read the queue at any time, or as arrivals find it.
        arriving : str, optional
            As arrivals of this class find it.

        Returns
        -------
        pandas.DataFrame
            A column for each class, and `probability`. ``attrs["beyond"]`` is the mass that is left out.
            A simulation adds `low` and `high`, the interval of `probability`.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or this is not given for the model.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> result.joint_distribution(2)["1"].tolist()
        [0, 1, 2]
        """

    @abstractmethod
    def string_probability(
        self, waiting: Iterable[str | tuple[str, int]], *, at: str = "any", arriving: str | None = None
    ) -> float | tuple[float, float, float]:
        """The probability that just these customers wait, whoever is in service.

        Parameters
        ----------
        waiting : iterable
            Oldest first. Each is a class name, or under GPR a pair of it and the phase, from 1, in which it
            will go on.
        at : {"any", "arrivals"}
            Read the queue at any time, or as arrivals find it.
        arriving : str, optional
            As arrivals of this class find it.

        Returns
        -------
        float or Estimate
            A simulation gives its `value`, `low` and `high`. If nobody waits, the server may be idle.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or this is not given for the model.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> round(result.string_probability(["1"]), 3)
        0.125
        """

    @abstractmethod
    def sojourn_distribution(
        self, times: ArrayLike, class_name: str | None = None, *, length: float | None = None
    ) -> pd.DataFrame:
        """The distribution of the time in the system.

        Parameters
        ----------
        times : array_like of shape (t,)
            Not negative.
        class_name : str, optional
            By default an arbitrary customer.
        length : float, optional
            For a job that needs so much service. A simulation does not take it.

        Returns
        -------
        pandas.DataFrame
            Columns `time`, `cdf` and `tail`. A simulation adds `low` and `high`, the interval of `tail`.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or this is not given for the model.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> result.sojourn_distribution([1])["tail"].round(3).tolist()
        [0.368]
        """

    @abstractmethod
    def waiting_distribution(self, times: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        """The distribution of the time until service starts.

        Parameters
        ----------
        times : array_like of shape (t,)
            Not negative.
        class_name : str, optional
            By default an arbitrary customer.

        Returns
        -------
        pandas.DataFrame
            Columns `time`, `cdf` and `tail`. A simulation adds `low` and `high`, the interval of `tail`.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or this is not given for the model.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> result.waiting_distribution([1])["tail"].round(3).tolist()
        [0.184]
        """

    @abstractmethod
    def sojourn_quantiles(
        self, probabilities: ArrayLike, class_name: str | None = None, *, length: float | None = None
    ) -> pd.DataFrame:
        """Quantiles of the time in the system.

        Parameters
        ----------
        probabilities : array_like of shape (q,)
            At least 0 and below 1.
        class_name : str, optional
            By default an arbitrary customer.
        length : float, optional
            For a job that needs so much service. A simulation does not take it.

        Returns
        -------
        pandas.DataFrame
            Columns `probability` and `time`. A simulation adds `low` and `high`, the interval of `time`, and
            rounds a time up by 0.2% at most.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or this is not given for the model.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> result.sojourn_quantiles([0.5]).time.round(3).tolist()
        [0.693]
        """

    @abstractmethod
    def waiting_quantiles(self, probabilities: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        """Quantiles of the time until service starts.

        Parameters
        ----------
        probabilities : array_like of shape (q,)
            At least 0 and below 1.
        class_name : str, optional
            By default an arbitrary customer.

        Returns
        -------
        pandas.DataFrame
            Columns `probability` and `time`. A simulation adds `low` and `high`, the interval of `time`, and
            rounds a time up by 0.2% at most.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or this is not given for the model.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> result.waiting_quantiles([0.75]).time.round(3).tolist()
        [0.693]
        """
