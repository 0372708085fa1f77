"""The error that the plugin shows as one message, without a traceback."""


class PluginError(Exception):
    """Something that the user can mend. Its text names the cause and the fix."""
