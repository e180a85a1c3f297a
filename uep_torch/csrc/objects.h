// Python's objects as C++ values. Tensors are read through their Python methods, and nothing of torch is
// linked, so one build serves every version of it.

#pragma once

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <cstring>
#include <memory>
#include <new>
#include <utility>

#include "matrix.h"

using Object = std::unique_ptr<PyObject, decltype(&Py_DecRef)>;
using Arguments = PyObject* const*;

// Thrown once a Python exception is set.
struct Raised {};

inline void require(bool holds, const char* wanted) {
    if (holds) return;
    if (!PyErr_Occurred()) PyErr_Format(PyExc_ValueError, "uep-torch's compiled helper needs %s", wanted);
    throw Raised{};
}

inline Object own(PyObject* object) {
    if (!object) throw Raised{};
    return Object(object, Py_DecRef);
}

// An attribute's name, made once.
#define NAME(text)                                                               \
    [] {                                                                         \
        static PyObject* name = own(PyUnicode_InternFromString(text)).release(); \
        return name;                                                             \
    }()

template <typename... Objects>
Object call(PyObject* object, PyObject* method, const Objects&... arguments) {
    return own(PyObject_CallMethodObjArgs(object, method, arguments.get()..., nullptr));
}

inline PyObject* field(PyObject* tuple, Size place) {
    PyObject* found = PyTuple_GetItem(tuple, place);
    require(found, "a longer tuple");
    return found;
}

inline Size whole(PyObject* number) {
    Size value = PyLong_AsSsize_t(number);
    require(value >= 0, "no negative size");
    return value;
}

inline std::pair<Size, Size> pair(PyObject* tuple) {
    require(PyTuple_Size(tuple) == 2, "two dimensions");
    return {whole(field(tuple, 0)), whole(field(tuple, 1))};
}

inline std::vector<PyObject*> items(PyObject* list) {
    require(PyList_Check(list), "a list");
    std::vector<PyObject*> found(PyList_Size(list));
    for (size_t i = 0; i < found.size(); ++i) found[i] = PyList_GetItem(list, i);
    return found;
}

// A copy of a buffer, such as a NumPy array's. None is empty.
template <typename T>
std::vector<T> from_buffer(PyObject* object) {
    if (object == Py_None) return {};
    Object bytes = own(PyBytes_FromObject(object));
    std::vector<T> values(PyBytes_Size(bytes.get()) / sizeof(T));
    if (!values.empty()) std::memcpy(values.data(), PyBytes_AsString(bytes.get()), values.size() * sizeof(T));
    return values;
}

template <typename T>
Object to_buffer(const std::vector<T>& values) {
    return own(PyByteArray_FromStringAndSize(reinterpret_cast<const char*>(values.data()),
                                             values.size() * sizeof(T)));
}

inline Matrix view(PyObject* tensor) {
    void* data = PyLong_AsVoidPtr(call(tensor, NAME("data_ptr")).get());
    require(data, "a tensor that has memory");
    auto [rows, columns] = pair(own(PyObject_GetAttr(tensor, NAME("shape"))).get());
    auto [row_step, column_step] = pair(call(tensor, NAME("stride")).get());
    require(rows && columns, "a matrix that is not empty");
    Size bytes = whole(own(PyObject_GetAttr(tensor, NAME("itemsize"))).get());
    require(bytes == 4 || bytes == 8, "float32 or float64");
    return {data, rows, columns, row_step, column_step, bytes == 8};
}

template <Object (*function)(Arguments), Size count>
PyObject* guarded(PyObject*, Arguments arguments, Py_ssize_t given) {
    try {
        require(given == count, "to be built again: reinstall uep-torch");
        return function(arguments).release();
    } catch (const Raised&) {
        return nullptr;
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    }
}

#define FUNCTION(name, count) {#name, (PyCFunction)(void (*)())guarded<name, count>, METH_FASTCALL, nullptr}
