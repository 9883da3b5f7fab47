// The twin of TorchBackend.filter_groups. One block filters one group, all in shared memory.
#include "modes.h"
#include "factors.h"
#include "rules.h"

// Where in an image a member's value lies.
FUNCTION int64 pixel_of(const Shared* s, int k, int value, int64 plane, int width) {
    return value / AREA * plane + (s->positions[k] + value / P % P * width + value % P);
}

// A term of the integer sums. One that is NaN or beyond int64 has no defined conversion, and is dropped.
FUNCTION int64 to_fixed(float x) { return ROUNDED(fabs(x) < 9e18f ? x : 0.0f); }

// Subtracts the part of the guide's mean beyond max_mean, and divides by the level. Padding stays zero.
FUNCTION void normalise(const Shared* s, int count, float max_mean) {
    LOCAL const float* guide = s->tensors + GUIDE;
    SHARE(i, count * C) {  // counted from the first value, which keeps a flat group's mean exact
        float sum = 0.0f, origin = guide[i % C * AREA];
        IN_FOURS for (int place = 0; place < AREA; place++) sum += guide[i / C * ROW + i % C * AREA + place] - origin;
        s->totals[i] = sum;
    }
    BARRIER;
    SHARE(c, C) {
        float sum = 0.0f;
        IN_FOURS for (int k = 0; k < count; k++) sum += s->totals[k * C + c];
        float mean = guide[c * AREA] + sum / (float)(count * AREA);
        s->centres[c] = mean - fmin(fmax(mean, -max_mean), max_mean);
    }
    BARRIER;
    SHARE(i, count * VALUES) {
        int c = i % VALUES / AREA, index = i / VALUES * ROW + i % VALUES;
        float scale = 1.0f / s->levels[c];
        UNROLLED for (int tensor = 0; tensor < STACKS; tensor++)
            s->tensors[tensor * K * ROW + index] = (s->tensors[tensor * K * ROW + index] - s->centres[c]) * scale;
    }
    BARRIER;
}

// sums is (B, C + 1, H, W): the changes, then each patch's weight at its position.
// pilot, level, conditioning, and the learned rule's weights and by_member may be null.
KERNEL filter(
    IN(float) noisy, IN(float) pilot, IN(int64) positions, IN(flag) mask, IN(float) level,
    IN(float) conditioning, IN(float) window, IN(float) priors, IN(float) weights, IN(float) by_member,
    INOUT(int64) sums, int groups, int height, int width, float max_mean, float strength, int soft
) {
    DECLARE_SHARED(s);
    const int64 group = BLOCK, image = BLOCK / groups, plane = (int64)height * width;
    SHARE(k, K) {  // a stray position from a user's grouping must not reach other memory
        s->positions[k] = min(max((int)positions[group * K + k], 0), (height - P) * width + width - P);
        s->real[k] = mask[group * K + k];
        s->weights[k] = by_member ? by_member[k] : 1.0f;
    }
    SHARE(c, C) s->levels[c] = level ? level[group * C + c] : 1.0f;
    SHARE(place, AREA) s->window[place] = window[place];
    BARRIER;
    int count = 0;
    for (int k = 0; k < K; k++) count += s->real[k];
    SHARE(i, K * ROW) {
        bool real = i / ROW < count && i % ROW < VALUES;
        int64 pixel = image * C * plane + pixel_of(s, i / ROW, i % ROW, plane, width);
        s->tensors[i] = real ? noisy[pixel] : 0.0f;
        if (STACKS > 1) s->tensors[GUIDE + i] = real ? pilot[pixel] : 0.0f;
    }
    BARRIER;
    normalise(s, count, max_mean);
    find_factors(s, count, priors);
    EACH_MODE(project, s);
#if RULE == HARD
    float weight = hard_threshold(s, count, strength);
#elif RULE == WIENER
    float weight = wiener(s);
#elif RULE == ADAPTIVE
    float weight = adaptive_threshold(s, count, strength, soft);
#else
    float weight = learned(s, count, weights, conditioning ? conditioning + group * C * FEATURES : conditioning);
#endif
    EACH_MODE(invert, s);

    GLOBAL int64* image_sums = sums + image * (C + 1) * plane;
    SHARE(i, count * VALUES) {
        int k = i / VALUES, value = i % VALUES;
        float gain = FIXED_ONE * weight * s->weights[k] * s->levels[value / AREA] * s->window[value % AREA];
        ADD_GLOBAL(image_sums + pixel_of(s, k, value, plane, width), to_fixed(s->tensors[k * ROW + value] * gain));
    }
    SHARE(k, count)
        ADD_GLOBAL(image_sums + C * plane + s->positions[k], to_fixed(fmax(FIXED_ONE * weight * s->weights[k], 1.0f)));
}
