"""Breaks a fleet of Cirque replicas under load, and checks its promises. See docs/drill.md."""
