"""Views: the rules that turn a member's inputs into weights.

The laws need SciPy, which is slow to import, so they are loaded only for a study that has views.
"""

from fractile_server.members.views.describe import describe_views
from fractile_server.members.views.weigher import Weigher

__all__ = ["Weigher", "describe_views"]
