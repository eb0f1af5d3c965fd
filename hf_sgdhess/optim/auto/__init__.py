"""Chooses the learning rate while training. docs/method.md gives the rule and its reasons."""
