"""The members' side of the sensitivity fit: their inputs as polynomial terms, and checks on those inputs."""

from fractile_server.members.sensitivity.regressors import Regressors

__all__ = ["Regressors"]
