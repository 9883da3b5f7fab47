// The twin of ops.match_windows.
#include "search.h"

KERNEL match_windows(
    IN(float) guide, IN(int64) references, IN(int64) corners, IN(float) penalty,
    OUT(int64) positions, OUT(float) distances, int channels, int height, int width
) {
    DECLARE_SHARED(s);
    SHARE(window, WINDOWS) {
        int corner = (int)corners[(int64)BLOCK * WINDOWS + window];
        s->tops[window] = corner / width;
        s->lefts[window] = corner % width;
    }
    measure(s, guide, channels, height, width, (int)references[BLOCK]);
    SHARE(i, WINDOWS * SIDE * SIDE) s->distances[i] = fmin((s->distances[i] + 1e-3f) * penalty[i], HUGE_FLOAT);
    choose(s);
    SHARE(k, K) {
        positions[(int64)BLOCK * K + k] = position_of(s, s->chosen[k], width);
        distances[(int64)BLOCK * K + k] = s->distances[s->chosen[k]];
    }
}
