// Part of a product, multiplied where its operands lie. At these sizes, gathering them into new tensors for
// torch's matmul and scattering its result cost more than the arithmetic.

#pragma once

#include <memory>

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
    const Size m = part.rows.size(), p = part.columns.size(), most = part.inner.size();
    const Size height = m + HEIGHT, width = (p + WIDTH - 1) / WIDTH * WIDTH;
    const bool whole_rows = p == b.columns && std::is_sorted(part.columns.begin(), part.columns.end());

    // Both operands are packed as n rows, padded with zeros.
    const std::unique_ptr<T[]> memory(new T[most * (height + width) + HEIGHT * width]);
    T *const left = memory.get(), *const right = left + most * height, *const strip = right + most * width;
    Size n = 0;
    for (Size k = 0; k < most; ++k) {
        const T *from = a.at<T>(0, part.inner[k]), scale = part.inner_scale.empty() ? 1 : part.inner_scale[k];
        T* to = left + n * height;
        for (Size i = 0; i < m; ++i) to[i] = scale * from[part.rows[i] * a.row_step];
        if (part.finite && std::all_of(to, to + m, [](T value) { return value == 0; })) continue;
        std::fill_n(to + m, HEIGHT, 0);
        from = b.at<T>(part.inner[k], 0), to = right + n++ * width;
        if (whole_rows && b.column_step == 1)
            std::copy_n(from, p, to);
        else
            for (Size j = 0; j < p; ++j) to[j] = from[part.columns[j] * b.column_step];
        std::fill(to + p, to + width, 0);
    }

    for (Size top = 0; top < m; top += HEIGHT) {
        for (Size first = 0; first < p; first += WIDTH) {
            Vector sums[HEIGHT][2] = {};
            for (Size k = 0; k < n; ++k) {
                const Vector* row = reinterpret_cast<const Vector*>(right + k * width + first);
                for (Size i = 0; i < HEIGHT; ++i)
                    for (Size j = 0; j < 2; ++j) sums[i][j] += left[k * height + top + i] * row[j];
            }
            for (Size i = 0; i < HEIGHT; ++i)
                for (Size j = 0; j < 2; ++j)
                    reinterpret_cast<Vector*>(strip + i * width + first)[j] = sums[i][j];
        }
        for (Size i = 0; i < std::min(HEIGHT, m - top); ++i) {
            T *from = strip + i * width, *to = out.at<T>(part.rows[top + i], 0);
            for (size_t j = 0; j < part.column_scale.size(); ++j) from[j] *= T(part.column_scale[j]);
            if (whole_rows)
                std::copy_n(from, p, to);
            else
                for (Size j = 0; j < p; ++j) to[part.columns[j]] = from[j];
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
