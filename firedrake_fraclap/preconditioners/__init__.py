"""The preconditioners that users name in their options. They serve Firedrake's solvers and ours alike."""
