"""Threads, memory and the console."""
