"""Checks on a day's inputs. The limits and the wording are in expectations/."""
