"""Keeping `make test` short: it runs some of a test's cases, and `make test-slow` runs the rest."""

import pytest


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


def slow_but(cases, *quick):
    return [case if case in quick else slow(case) for case in cases]
