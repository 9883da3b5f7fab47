// Turns the filter's fixed-point sums into a tile's Sums. The weight is the twin of ops.coverage.

KERNEL finish(
    IN(int64) sums, IN(float) window, OUT(float) change, OUT(float) weight,
    int images, int channels, int height, int width, int side
) {
    const int64 plane = (int64)height * width, index = (int64)BLOCK * THREADS + THREAD;
    if (index >= images * plane) return;
    int64 image = index / plane;
    int pixel = (int)(index - image * plane), y = pixel / width, x = pixel % width;
    GLOBAL const int64* pixel_sums = sums + image * (channels + 1) * plane + pixel;
    for (int c = 0; c < channels; c++)
        change[(image * channels + c) * plane + pixel] = (float)pixel_sums[c * plane] / FIXED_ONE;
    float total = 0.0f;
    for (int i = 0; i < min(side, y + 1); i++)
        for (int j = 0; j < min(side, x + 1); j++) {
            int64 corner = pixel_sums[channels * plane - i * width - j];
            if (corner) total += window[i * side + j] * (float)corner;
        }
    weight[index] = total / FIXED_ONE;
}
