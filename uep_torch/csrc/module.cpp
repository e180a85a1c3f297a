// The functions of `kernels._native`. `_native.pyi` describes them, and `helper.py` says which tensors they take.

#include "objects.h"
#include "product.h"

namespace {

struct Operands {
    Matrix a, b;

    explicit Operands(Arguments given) : a(view(given[0])), b(view(given[1])) {
        require(a.columns == b.rows && a.wide == b.wide, "operands that can be multiplied");
    }
};

// torch allocates it, so that it is an ordinary tensor.
struct Result {
    Object tensor;
    Matrix out;

    Result(PyObject* like, const Operands& x)
        : tensor(call(like, NAME("new_empty"), own(PyLong_FromSsize_t(x.a.rows)),
                      own(PyLong_FromSsize_t(x.b.columns)))),
          out(view(tensor.get())) {
        require(out.rows == x.a.rows && out.columns == x.b.columns && out.wide == x.a.wide,
                "a plain new_empty");
    }
};

Indices take_spans(const Indices& order, PyObject* spans) {
    Indices taken;
    for (PyObject* span : items(spans)) {
        auto [start, stop] = pair(span);
        require(start <= stop && stop <= Size(order.size()), "spans in range");
        taken.insert(taken.end(), order.begin() + start, order.begin() + stop);
    }
    return taken;
}

Values scale_of(const Indices& index, PyObject* factors) {
    Values scale = from_buffer<double>(factors);
    require(factors == Py_None || scale.size() == index.size(), "one factor an index");
    return scale;
}

Object product_over(PyObject* like, const Operands& x, const Indices& inner, PyObject* factors) {
    for (int64_t k : inner) require(0 <= k && k < x.b.rows, "indices in range");
    Result result(like, x);
    multiply(x.a, x.b, {range(x.a.rows), inner, range(x.b.columns), scale_of(inner, factors), {}},
             result.out);
    return std::move(result.tensor);
}

Object row_order(Arguments given) {
    return to_buffer(ranked(row_norms(view(given[0]), given[1] == Py_True)));
}

Object index_order(Arguments given) {
    Operands x(given);
    Values weights = inner_weights(x.a, x.b, given[2] == Py_True);
    return own(PyTuple_Pack(2, to_buffer(ranked(weights)).get(), to_buffer(weights).get()));
}

Object tile_product(Arguments given) {
    Operands x(given);
    bool l2 = given[2] == Py_True;
    Values norms = row_norms(x.b.transposed(), l2);
    Indices rows = ranked(row_norms(x.a, l2)), columns = ranked(norms);
    Result result(given[0], x);
    std::memset(result.out.data, 0, x.a.rows * x.b.columns * (x.a.wide ? sizeof(double) : sizeof(float)));
    for (PyObject* band : items(given[3])) {
        Part part{
            take_spans(rows, field(band, 0)), range(x.b.rows), take_spans(columns, field(band, 1)), {}, {}};
        part.column_scale = scale_of(part.columns, field(band, 2));
        part.finite = std::isfinite(norms[columns[0]]);
        multiply(x.a, x.b, part, result.out);
    }
    return std::move(result.tensor);
}

Object slice_product(Arguments given) {
    Operands x(given);
    Indices order = ranked(inner_weights(x.a, x.b, given[2] == Py_True));
    return product_over(given[0], x, take_spans(order, given[3]), given[4]);
}

Object inner_product(Arguments given) {
    return product_over(given[0], Operands(given), from_buffer<int64_t>(given[2]), given[3]);
}

PyMethodDef functions[] = {FUNCTION(row_order, 2),
                           FUNCTION(index_order, 3),
                           FUNCTION(tile_product, 4),
                           FUNCTION(slice_product, 5),
                           FUNCTION(inner_product, 4),
                           {}};
PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_native", nullptr, 0, functions, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__native() { return PyModuleDef_Init(&definition); }
