"""Threads, memory, devices and the console."""
