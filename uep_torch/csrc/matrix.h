// A view of a matrix, and how its rows are weighed and ranked.

#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <vector>

using Size = std::ptrdiff_t;
using Indices = std::vector<int64_t>;
using Values = std::vector<double>;

// Steps count elements, which are doubles if `wide` and else floats.
struct Matrix {
    void* data;
    Size rows, columns, row_step, column_step;
    bool wide;

    template <typename T>
    T* at(Size row, Size column) const {
        return static_cast<T*>(data) + row * row_step + column * column_step;
    }

    Matrix transposed() const { return {data, columns, rows, column_step, row_step, wide}; }
};

inline Indices range(Size count) {
    Indices all(count);
    std::iota(all.begin(), all.end(), 0);
    return all;
}

// Each row's sum of absolute values or of squares. Both loops are shaped so that compilers vectorise them.
template <typename T, bool squares>
Values row_sums(const Matrix& x) {
    constexpr Size LANES = 16;
    auto power = [](T value) { return squares ? value * value : std::abs(value); };
    std::vector<T> sums(x.rows);
    if (x.row_step == 1 && x.column_step != 1) {
        for (Size j = 0; j < x.columns; ++j) {
            const T* column = x.at<T>(0, j);
            for (Size i = 0; i < x.rows; ++i) sums[i] += power(column[i]);
        }
        return {sums.begin(), sums.end()};
    }
    for (Size i = 0; i < x.rows; ++i) {
        const T* row = x.at<T>(i, 0);
        T lanes[LANES] = {}, total = 0;
        Size j = 0;
        for (; x.column_step == 1 && j + LANES <= x.columns; j += LANES)
            for (Size k = 0; k < LANES; ++k) lanes[k] += power(row[j + k]);
        for (; j < x.columns; ++j) total += power(row[j * x.column_step]);
        for (Size k = 0; k < LANES / 2; ++k) total += lanes[k] + lanes[k + LANES / 2];
        sums[i] = total;
    }
    return {sums.begin(), sums.end()};
}

inline Values row_norms(const Matrix& x, bool l2) {
    if (!l2) return x.wide ? row_sums<double, false>(x) : row_sums<float, false>(x);
    Values norms = x.wide ? row_sums<double, true>(x) : row_sums<float, true>(x);
    for (double& norm : norms) norm = std::sqrt(norm);
    return norms;
}

inline Values inner_weights(const Matrix& a, const Matrix& b, bool l2) {
    Values weights = row_norms(a.transposed(), l2), others = row_norms(b, l2);
    for (Size i = 0; i < b.rows; ++i) weights[i] *= others[i];
    return weights;
}

// As torch sorts: NaN first, then from the largest down, with ties in their own order.
inline Indices ranked(const Values& weights) {
    // The bits of a double that is not negative rise with it. Dealing the keys into n buckets leaves little
    // to compare, and comparing fresh weights is slow: half of the branches are mispredicted.
    const Size n = weights.size();
    std::vector<uint64_t> keys(n);
    uint64_t most = 0, least = UINT64_MAX;
    for (Size i = 0; i < n; ++i) {
        double weight = std::isnan(weights[i]) ? NAN : weights[i];
        std::memcpy(&keys[i], &weight, sizeof weight);
        most = std::max(most, keys[i]), least = std::min(least, keys[i] ? keys[i] : UINT64_MAX);
    }
    const double scale = most > least ? (n - 1.0) / double(most - least) : 0;
    auto bucket = [&](Size i) { return keys[i] ? Size(double(int64_t(most - keys[i])) * scale) : n; };
    Indices order(n), ends(n + 2);
    for (Size i = 0; i < n; ++i) ++ends[bucket(i) + 1];
    std::partial_sum(ends.begin(), ends.end(), ends.begin());
    for (Size i = 0; i < n; ++i) order[ends[bucket(i)]++] = i;
    auto before = [&](Size i, Size j) { return keys[i] != keys[j] ? keys[i] > keys[j] : i < j; };
    for (Size k = 0, start = 0; k < n; start = ends[k++])
        if (ends[k] > start + 1) std::sort(order.begin() + start, order.begin() + ends[k], before);
    return order;
}
