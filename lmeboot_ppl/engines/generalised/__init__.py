"""The parts from which the GLM and GLMM engines are built. All of it runs in NumPy, replicate axis last."""
