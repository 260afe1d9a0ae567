"""The utility's side: from the feeder's sensitivities to each site's P_min and P_max.

Limits are in kW at a site's meter: ``p_min_kw <= grid_kw <= p_max_kw``, with import positive.
"""

from dms.independent import IndependentPolicy
from dms.joint import JointPolicy, StaticPolicy
from dms.policy import Connection, Limits, NoPolicy, Outlook, Policy
from dms.requested import RequestedPolicy
from dms.sensitivity import Sensitivity, sensitivity

__all__ = [
    "Connection",
    "IndependentPolicy",
    "JointPolicy",
    "Limits",
    "NoPolicy",
    "Outlook",
    "Policy",
    "RequestedPolicy",
    "Sensitivity",
    "StaticPolicy",
    "sensitivity",
]
