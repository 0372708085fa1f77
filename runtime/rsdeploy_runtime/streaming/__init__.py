"""Streaming a scene through the stages, in bounded memory."""
