"""How good are the decisions? A study of regret on many models. Run it with `python -m examples.decisions`."""
