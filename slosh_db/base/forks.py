"""Hooks around a fork."""

import os
from collections.abc import Callable

# Windows cannot fork, and lacks the function.
register: Callable[..., None] = getattr(os, "register_at_fork", lambda **hooks: None)
