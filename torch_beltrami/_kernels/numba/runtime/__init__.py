"""Threads and the cache on disk. Nothing here is compiled."""
