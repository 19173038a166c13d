"""The data as a solver sees it: Gram blocks, gradients and Hessians, with the collectives that they take."""
