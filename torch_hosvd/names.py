"""The names that users choose between. Free of torch, so that ``--help`` can list them at once."""

PRESETS = ("fast", "balanced", "best")
BACKENDS = ("auto", "svd", "eigh", "fused")

# --method name: (module in torch_hosvd.denoisers, class). Listing a method here also puts it
# through the contract tests.
METHODS = {
    "learned": ("learned", "LearnedHOSVD"),
    "hosvd": ("hosvd", "HOSVD"),
    "iterative-hosvd": ("iterative", "IterativeHOSVD"),
    "nlsvd": ("nlsvd", "NLSVD"),
    "patch-svd": ("patch_svd", "PatchSVD"),
    "dct3d": ("dct3d", "DCT3D"),
    "lpg-pca": ("lpg_pca", "LPGPCA"),
    "global-pca": ("patch_pca", "GlobalPCA"),
    "hierarchical-pca": ("patch_pca", "HierarchicalPCA"),
    "local-pca": ("patch_pca", "LocalPCA"),
    "nl-means": ("nl_means", "NLMeans"),
    "steering-kernel": ("steering_kernel", "SteeringKernelRegression"),
    "spatial-adaptation": ("spatial_adaptation", "OptimalSpatialAdaptation"),
}
