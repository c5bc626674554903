# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Squared correlation of small tiles with an image under many poses. 2D has a first axis of 1."""

cdef enum:
    MOST_POINTS = 256  # in a tile


cdef struct Sample:
    float value, weight
    float[3] slope


cdef inline float _between(float a, float b, float t) noexcept nogil:
    return a + t * (b - a)


cdef inline void _in_plane(
    const float* corner, Py_ssize_t row, float s, float t, Sample* found
) noexcept nogil:
    cdef float near = _between(corner[0], corner[2], t)
    cdef float far = _between(corner[row], corner[row + 2], t)
    found.value = _between(near, far, s)
    found.weight = _between(
        _between(corner[1], corner[3], t), _between(corner[row + 1], corner[row + 3], t), s
    )
    found.slope[0] = 0
    found.slope[1] = far - near
    found.slope[2] = _between(corner[2] - corner[0], corner[row + 2] - corner[row], s)


cdef inline void _sample(
    const float* image, Py_ssize_t plane, Py_ssize_t row, const float* last,
    float r, float s, float t, Sample* found,
) noexcept nogil:
    """Interpolate linearly. Beyond the image, and at NaN, its outermost cells go on."""
    cdef Sample behind
    r = min(r, last[0]) if r > 0 else 0
    s = min(s, last[1]) if s > 0 else 0
    t = min(t, last[2]) if t > 0 else 0
    cdef int i = <int>r, j = <int>s, k = <int>t
    image += i * plane + j * row + 2 * k
    _in_plane(image, row, s - j, t - k, found)
    if plane:
        _in_plane(image + plane, row, s - j, t - k, &behind)
        r -= i
        found.slope[0] = behind.value - found.value
        found.slope[1] = _between(found.slope[1], behind.slope[1], r)
        found.slope[2] = _between(found.slope[2], behind.slope[2], r)
        found.value = _between(found.value, behind.value, r)
        found.weight = _between(found.weight, behind.weight, r)


def correlate(
    const float[:, ::1] centres, const float[:, ::1] offsets, const float[:, :, ::1] tiles,
    const float[:, :, :, ::1] image, const double[:, :, ::1] poses, float floor,
    double[:, ::1] sums, double[:, :, ::1] gradients, double[:, :, :, :, ::1] curvatures,
):
    """Add up over the tiles, for each (3, 4) pose that takes points to the image's indices.

    `tiles` (tile, point, 2) and `image` (..., 2) hold values and weights. A tile's points are its
    homogeneous centre plus the `offsets`. `sums` gets the squared correlations of the tiles that
    agree in sign, those of the others, and the most that the two could add up to. The derivatives
    by the pose's entries, unless empty, are of the first two together, with the
    weights and the floor's damping held, so that equal images rest where they meet.
    The curvature is Gauss-Newton's, with each tile's slopes pooled.
    """
    cdef Py_ssize_t count = offsets.shape[0], row = 2 * image.shape[2]
    cdef Py_ssize_t plane = row * image.shape[1] if image.shape[0] > 1 else 0
    cdef Py_ssize_t pose, tile, n, i, j, a, b
    cdef Sample[MOST_POINTS] samples
    cdef Sample* each
    cdef float[MOST_POINTS][3] steps
    cdef float[3] last, origin, mean_slope
    cdef float[3][4] pull
    cdef float[3][3] tensor
    cdef float[4] spread = [0, 0, 0, 0]
    cdef const float* own
    cdef float w, f, m, total, sum_f, sum_m, ff, mm, fm, share, square, gain, force, base = 0
    if count > MOST_POINTS:
        raise ValueError("the tiles are too large")
    for i in range(3):
        last[i] = max(image.shape[i] - 1.001, 0)
        for n in range(count):
            spread[i] += offsets[n, i] * offsets[n, i] / count
    for pose in range(poses.shape[0]):
        for n in range(count):
            for i in range(3):
                steps[n][i] = (
                    poses[pose, i, 0] * offsets[n, 0] + poses[pose, i, 1] * offsets[n, 1]
                    + poses[pose, i, 2] * offsets[n, 2]
                )
        for tile in range(centres.shape[0]):
            for i in range(3):
                origin[i] = 0
                for a in range(4):
                    origin[i] += poses[pose, i, a] * centres[tile, a]
            own = &tiles[tile, 0, 0]
            total = sum_f = sum_m = ff = mm = fm = 0
            for n in range(count):
                each = &samples[n]
                _sample(
                    &image[0, 0, 0, 0], plane, row, last, origin[0] + steps[n][0],
                    origin[1] + steps[n][1], origin[2] + steps[n][2], each,
                )
                each.weight *= own[2 * n + 1]
                if n == 0:
                    base = each.value
                each.value -= base  # or the variance would drown in the mean's rounding
                w, f, m = each.weight, own[2 * n], each.value
                total += w
                sum_f += w * f
                sum_m += w * m
                ff += w * f * f
                mm += w * m * m
                fm += w * f * m
            if total < 1:
                continue
            sum_f /= total
            sum_m /= total
            ff = max(ff / total - sum_f * sum_f, 0) + floor
            mm = max(mm / total - sum_m * sum_m, 0) + floor
            fm = fm / total - sum_f * sum_m
            share = total * total / (count * count)  # a few points correlate by chance
            square = fm * fm / (ff * mm)
            sums[pose, 1 if fm < 0 else 0] += share * square
            sums[pose, 2] += share * (1 - floor / ff) * (1 - floor / ff)
            gain = 2 * share / total
            if gradients.shape[0] == 0:
                continue
            for i in range(3):
                mean_slope[i] = 0
                pull[i][0] = pull[i][1] = pull[i][2] = pull[i][3] = 0
                tensor[i][0] = tensor[i][1] = tensor[i][2] = 0
            m = fm / (mm - 0.999 * floor)
            for n in range(count):
                each = &samples[n]
                force = each.weight * (own[2 * n] - sum_f - m * (each.value - sum_m))
                for i in range(3):
                    f, w = force * each.slope[i], each.weight * each.slope[i]
                    mean_slope[i] += w
                    pull[i][3] += f
                    for j in range(3):
                        pull[i][j] += f * offsets[n, j]
                    for j in range(i + 1):
                        tensor[i][j] += w * each.slope[j]
            for i in range(3):
                for a in range(4):
                    force = pull[i][3] * centres[tile, a] + (pull[i][a] if a < 3 else 0)
                    gradients[pose, i, a] += gain * fm / (ff * mm) * force
                for j in range(3):
                    w = tensor[max(i, j)][min(i, j)] - mean_slope[i] * mean_slope[j] / total
                    w *= gain * square / mm
                    for a in range(4):
                        curvatures[pose, i, a, j, a] += w * spread[a]
                        for b in range(4):
                            curvatures[pose, i, a, j, b] += w * centres[tile, a] * centres[tile, b]
