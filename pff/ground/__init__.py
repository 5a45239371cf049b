"""Operator tools: command and watch a loop, replay and export its recordings."""
