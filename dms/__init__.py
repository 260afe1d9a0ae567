"""The utility's side: from the feeder's sensitivities to each site's P_min and P_max.

Limits are in kW at a site's meter: ``p_min_kw <= grid_kw <= p_max_kw``, with import positive.
"""

from dms.policies.active import ActivePolicy
from dms.policies.forecast import ForecastPolicy
from dms.policies.independent import IndependentPolicy
from dms.policies.joint import JointPolicy, StaticPolicy
from dms.policies.requested import RequestedPolicy
from dms.policy import Bounds, Connection, Limits, NoPolicy, Outlook, Policy, SiteForecast
from dms.sensitivity import Sensitivity, sensitivity

__all__ = [
    "ActivePolicy",
    "Bounds",
    "Connection",
    "ForecastPolicy",
    "IndependentPolicy",
    "JointPolicy",
    "Limits",
    "NoPolicy",
    "Outlook",
    "Policy",
    "RequestedPolicy",
    "Sensitivity",
    "SiteForecast",
    "StaticPolicy",
    "sensitivity",
]
