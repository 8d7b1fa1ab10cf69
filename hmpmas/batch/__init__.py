"""Sweeps: one problem solved at many points.

request -> plan -> points solved by workers -> journal -> sweep file -> report
"""
