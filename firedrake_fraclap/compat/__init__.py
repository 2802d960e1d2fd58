"""All that holds for some releases of Firedrake only: private names, workarounds and patches.

Private names are looked up when they are used, so that a missing one stops only the feature that needs it.
"""
