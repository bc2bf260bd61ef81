"""The verdict of the default method: when steps can do no more, try to do better.

The audit measures the curvature by *probes*, and teaches B each pair that it measures. The
directions are those of conjugate gradients on a patternless right-hand side, which no B can explain
while a direction far flatter than it believes is left. So a valley, a variable in tiny units or a
saddle is found whatever its orientation, in at most about n directions.

`search` grows each probe until f notices it, and so measures the noise as well. `course` chooses
the directions and ends with the *jump*, Newton's step on what was measured. `verdict` then ends the
solve, or sends it back to the loop.
"""
