"""The names that users choose between. Free of torch, so that ``--help`` can list them at once."""

PRESETS = ("fast", "balanced", "best")
BACKENDS = ("auto", "svd", "eigh", "fused", "cuda", "opencl", "portable")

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


def check_axes(axes: object) -> str:
    """A user's letters for axes, as ``TZBCYX``. Beside ``S``, channels are images of their own."""
    letters = axes.upper() if isinstance(axes, str) else "?"
    if "S" in letters:
        letters = letters.replace("C", "B")
    letters = letters.translate(str.maketrans("SEIQ", "CCBB"))
    once = all(letters.count(axis) <= 1 for axis in "TZCYX")
    if set(letters) - set("TZBCYX") or not (once and "Y" in letters and "X" in letters):
        raise ValueError(
            f"axes={axes!r} must have Y and X, and may have T for time, Z for depth and C or S for "
            'channels, each once, and B for unrelated images: such as "ZYX", "TYXC" or "BCYX".'
        )
    return letters
