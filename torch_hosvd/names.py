"""The names that users choose between. Free of torch, so that ``--help`` can list them at once."""

PRESETS = ("fast", "balanced", "best")
BACKENDS = ("auto", "svd", "eigh", "fused")

# --method name: (module in torch_hosvd, class). Listing a method here also puts it
# through the contract tests.
METHODS = {
    "learned": ("learned", "LearnedHOSVD"),
    "hosvd": ("papers.hosvd", "HOSVD"),
    "iterative-hosvd": ("papers.iterative", "IterativeHOSVD"),
    "nlsvd": ("papers.nlsvd", "NLSVD"),
    "patch-svd": ("papers.patch_svd", "PatchSVD"),
    "dct3d": ("papers.dct3d", "DCT3D"),
    "lpg-pca": ("papers.lpg_pca", "LPGPCA"),
    "global-pca": ("papers.patch_pca", "GlobalPCA"),
    "hierarchical-pca": ("papers.patch_pca", "HierarchicalPCA"),
    "local-pca": ("papers.patch_pca", "LocalPCA"),
    "nl-means": ("papers.nl_means", "NLMeans"),
    "steering-kernel": ("papers.steering_kernel", "SteeringKernelRegression"),
    "spatial-adaptation": ("papers.spatial_adaptation", "OptimalSpatialAdaptation"),
}
