"""The methods that ssmh is compared with: those of the SSMH paper, and a plain classifier."""

from ssmh.evaluation.methods import cmssh, linear, logistic, mdbe, s3fh, seph
from ssmh.evaluation.methods.comparator import Comparator, Method

METHODS = {
    "cvh": linear.CVH,
    "scm": linear.SCM,
    "cmssh": cmssh.METHOD,
    "seph": seph.METHOD,
    "mdbe": mdbe.METHOD,
    "s3fh": s3fh.METHOD,
    "logistic": logistic.METHOD,
}

__all__ = ["METHODS", "Comparator", "Method"]
