// Part of a product, multiplied where its operands lie. At these sizes, gathering them into new tensors for
// torch's matmul and scattering its result cost more than the arithmetic.

#pragma once

#include <cstring>

#include "matrix.h"

// out[i, j] = Σ_k a[i, k] · b[k, j] over these i, k and j. A scale has one factor an index, or is empty.
struct Part {
    Indices rows, inner, columns;
    Values inner_scale, column_scale;
    bool finite = false;  // b has no inf or NaN, so a k at which a is all zero adds nothing
};

// HEIGHT rows by two vectors of sums stay in registers. It is inlined so that it takes its caller's target.
template <typename T, Size BYTES>
[[gnu::always_inline]] inline void multiply_by(const Matrix& a, const Matrix& b, const Part& part,
                                               const Matrix& out) {
    typedef T Vector __attribute__((vector_size(BYTES), aligned(sizeof(T)), may_alias));
    constexpr Size HEIGHT = 4, WIDTH = 2 * BYTES / sizeof(T);
    const Size m = part.rows.size(), p = part.columns.size(), height = m + HEIGHT;
    std::vector<T> left(height * part.inner.size());
    std::vector<const T*> b_rows;
    b_rows.reserve(part.inner.size());
    for (size_t k = 0; k < part.inner.size(); ++k) {
        const T *from = a.at<T>(0, part.inner[k]), scale = part.inner_scale.empty() ? 1 : part.inner_scale[k];
        T* to = &left[b_rows.size() * height];
        for (Size i = 0; i < m; ++i) to[i] = scale * from[part.rows[i] * a.row_step];
        if (!part.finite || std::any_of(to, to + m, [](T value) { return value != 0; }))
            b_rows.push_back(b.at<T>(part.inner[k], 0));
    }
    const Size n = b_rows.size();
    std::vector<T> right(n * WIDTH);
    for (Size first = 0; first < p; first += WIDTH) {
        const Size width = std::min(WIDTH, p - first);
        const int64_t* columns = &part.columns[first];
        bool adjacent = width == WIDTH;
        for (Size j = 1; j < width; ++j) adjacent &= columns[j] == columns[0] + j;
        for (Size k = 0; k < n; ++k) {
            const T* row = b_rows[k];
            if (adjacent && b.column_step == 1)
                std::memcpy(&right[k * WIDTH], row + columns[0], 2 * BYTES);
            else
                for (Size j = 0; j < width; ++j) right[k * WIDTH + j] = row[columns[j] * b.column_step];
        }
        for (Size top = 0; top < m; top += HEIGHT) {
            Vector sums[HEIGHT][2] = {};
            for (Size k = 0; k < n; ++k) {
                const Vector* row = reinterpret_cast<const Vector*>(&right[k * WIDTH]);
                for (Size i = 0; i < HEIGHT; ++i)
                    for (Size j = 0; j < 2; ++j) sums[i][j] += left[k * height + top + i] * row[j];
            }
            T tile[HEIGHT][WIDTH];
            for (Size i = 0; i < HEIGHT; ++i)
                for (Size j = 0; j < 2; ++j) reinterpret_cast<Vector*>(tile[i])[j] = sums[i][j];
            for (Size i = 0; i < std::min(HEIGHT, m - top); ++i) {
                T* row = out.at<T>(part.rows[top + i], 0);
                if (!part.column_scale.empty())
                    for (Size j = 0; j < width; ++j) tile[i][j] *= T(part.column_scale[first + j]);
                if (adjacent)
                    std::memcpy(row + columns[0], tile[i], 2 * BYTES);
                else
                    for (Size j = 0; j < width; ++j) row[columns[j]] = tile[i][j];
            }
        }
    }
}

#ifdef __x86_64__
[[gnu::target("avx2,fma")]] inline void multiply_avx2(const Matrix& a, const Matrix& b, const Part& part,
                                                      const Matrix& out) {
    a.wide ? multiply_by<double, 32>(a, b, part, out) : multiply_by<float, 32>(a, b, part, out);
}
#endif

// `out` is contiguous, and its other entries are left as they are.
inline void multiply(const Matrix& a, const Matrix& b, const Part& part, const Matrix& out) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return multiply_avx2(a, b, part, out);
#endif
    a.wide ? multiply_by<double, 16>(a, b, part, out) : multiply_by<float, 16>(a, b, part, out);
}
