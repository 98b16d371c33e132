"""Small published data sets."""

from importlib.resources import files

import pandas as pd

from mixedglm._checks import one_of

__all__ = ["describe", "load", "names"]

_SOURCES = {
    "orthodont": "Jaw growth of 27 children. Potthoff and Roy (1964), Biometrika 51; from R's nlme.",
    "sleepstudy": "Reaction times under sleep restriction. Belenky et al. (2003), J. Sleep Research 12; from R's lme4.",
    "cbpp": "Bovine pleuropneumonia in 15 herds. Lesnoff et al. (2004), Prev. Vet. Medicine 64; from R's lme4.",
    "salamanders": "Salamander counts in streams. Price et al. (2016), J. Applied Ecology 53; from R's glmmTMB.",
    "penicillin": "An assay of 6 samples on 24 plates. Davies and Goldsmith (1972); from R's lme4.",
    "oats": "A split-plot trial of varieties and nitrogen. Yates (1935); from R's nlme.",
    "epil": "Seizure counts of 59 patients. Thall and Vail (1990), Biometrics 46; from R's MASS.",
    "owls": "Begging calls of barn owl nestlings. Roulin and Bersier (2007), Animal Behaviour 74; from R's glmmTMB.",
    "toenail": "A trial of two treatments for toenail infection. De Backer et al. (1998); from R's HSAUR3.",
    "fev": "A simulated trial of lung function at 4 visits, with dropout. Sabanés Bové et al. (2022); from R's mmrm.",
    "wine": "Nine judges' ratings of the bitterness of wine. Randall (1989), Biometrical Journal 31; from R's ordinal.",
}


def names() -> list[str]:
    """The data sets that come with mixedglm.

    Returns
    -------
    list of str
        Their names.

    Examples
    --------
    >>> import mixedglm as mg
    >>> mg.datasets.names()[:3]
    ['orthodont', 'sleepstudy', 'cbpp']
    """
    return list(_SOURCES)


def describe(name: str) -> str:
    """What a data set holds, and who collected it.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
        A line with the subject and the source.

    Raises
    ------
    ValueError
        If there is no such data set.

    Examples
    --------
    >>> import mixedglm as mg
    >>> mg.datasets.describe("oats")
    "A split-plot trial of varieties and nitrogen. Yates (1935); from R's nlme."
    """
    key = name.lower() if isinstance(name, str) else name
    one_of("name", key, _SOURCES)
    return _SOURCES[key]


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
        The data, with their credit in ``attrs["source"]``.

    Raises
    ------
    ValueError
        If there is no such data set.

    Examples
    --------
    >>> import mixedglm as mg
    >>> mg.datasets.load("orthodont").head(2)
       distance  age Subject   Sex
    0      26.0    8     M01  Male
    1      25.0   10     M01  Male
    """
    source = describe(name)
    with (files(__name__) / f"{name.lower()}.csv").open("rb") as stream:
        data = pd.read_csv(stream)
    data.attrs["source"] = source
    return data
