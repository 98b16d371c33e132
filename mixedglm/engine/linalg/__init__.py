"""The linear system I + Λ'Z'WZΛ: its factorisation, solves and selected inverse."""
