"""Definitions as C++ headers that need Basix alone."""

import hashlib
import re
from pathlib import Path
from string import Template

import numpy as np

from basix_tn_elements.elements.creation import custom_element_arguments
from basix_tn_elements.elements.definition import ElementDefinition
from basix_tn_elements.support.arrays import Array

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
    char32_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
    constinit continue contract_assert decltype default delete do double dynamic_cast else enum
    explicit export extern false float for friend goto if inline int long mutable namespace new
    noexcept not not_eq nullptr operator or or_eq private protected public register
    reinterpret_cast requires restrict return short signed sizeof static static_assert static_cast
    struct switch template this thread_local throw true try typedef typeid typename typeof union
    unsigned using virtual void volatile wchar_t while xor xor_eq
"""
# These are the macros of C libraries, compilers and MPI that are not all in capitals.
_MACROS = r"""
    alloca assert assert_perror complex errno i386 imaginary issubnormal linux major makedev
    math_errhandling max min minor offsetof setjmp sigsetjmp stderr stdin stdout strn?dupa unix
    va_(arg|copy|end|start) hto[bl]e\d+ [bl]e\d+toh pthread_cleanup_\w+ sched_priority
    (L|M|MPI|P|SYS)_\w+ (PRI|SCN)[a-zX]\w+
"""
_REFUSALS = {
    r"(?![A-Za-z_]\w*\Z).*": "is not a C++ identifier",
    r"_.*|.*__.*": "has underscores that C++ reserves",
    "|".join(_KEYWORDS.split()): "is a C++ keyword",
    "std|basix|basix_tn": "is a namespace that the header uses",
    "|".join(_MACROS.split()): "is a common macro",
    "(?!BDM|N2E)[A-Z0-9_]+": "is all in capitals, as macros are",
}
_ENTRIES_PER_STRING = 400  # which keeps a string below every compiler's limit

_FUNCTION = Template("""\
/// Creates the element $title.
inline basix::FiniteElement<$real> $name()
{
  // The nonzeros of wcoeffs, x and M, in this order. Each is a pair in hexadecimal: its distance
  // from the one before, and its bits. Strings compile much faster than lists of numbers.
  static constexpr const char* nonzeros[] = {
$strings
  };
  std::vector<$real> values($size);
  std::size_t index = 0;
  for (std::string_view text : nonzeros)
  {
    for (const char *at = text.data(), *end = at + text.size(); at != end;)
    {
      std::size_t distance = 0;
      std::$bits bits = 0;
      at = std::from_chars(at, end, distance, 16).ptr + 1;
      at = std::from_chars(at, end, bits, 16).ptr + 1;
      values[index += distance] = std::bit_cast<$real>(bits);
    }
  }

  const $real* start = values.data();
  const basix::impl::mdspan_t<const $real, 2> wcoeffs(start, $dim, $dim);
  std::array<std::vector<basix::impl::mdspan_t<const $real, 2>>, 4> x;
  std::array<std::vector<basix::impl::mdspan_t<const $real, 4>>, 4> M;
$views
  return basix::create_custom_element<$real>(
      basix::cell::type::$cell, {$tdim}, wcoeffs, x, M, $interpolation_nderivs,
      basix::maps::type::$map, basix::sobolev::space::$space, $broken,
      $embedded_subdegree, $embedded_superdegree, basix::polyset::type::$polyset);
}
""")
_HEADER = Template("""\
// Written by basix-tn export. It needs C++20, and Basix 0.9 or later.
#ifndef $guard
#define $guard

#include <array>
#include <basix/finite-element.h>
#include <bit>
#include <charconv>
#include <cstddef>
#include <cstdint>
#include <string_view>
#include <vector>

namespace basix_tn
{
$function} // namespace basix_tn

#endif
""")


def header(definition: ElementDefinition, path: Path) -> str:
    """Return a header whose function, named after the file, creates the element."""
    name = _function_name(path)
    given = custom_element_arguments(definition)
    arrays, views = [given["wcoeffs"]], []
    size = arrays[0].size
    for key in ("x", "M"):
        for dim, entities in enumerate(given[key]):
            for array in entities:
                shape = ", ".join(map(str, array.shape))
                views.append(f"  {key}[{dim}].emplace_back(start + {size}, {shape});")
                arrays.append(array)
                size += array.size
    values = np.concatenate([array.ravel() for array in arrays])
    function = _FUNCTION.substitute(
        given,
        name=name,
        title=f"{definition.family} of degree {definition.degree} on the {definition.cell} "
        f"({definition.lagrange_variant}, {definition.interpolation})",
        real="float" if values.itemsize == 4 else "double",
        bits=f"uint{8 * values.itemsize}_t",
        strings=_strings(values),
        size=size,
        views="\n".join(views),
        dim=definition.dim,
        tdim=definition.tdim,
        cell=definition.cell,
        map=given["map_type"].name,
        space=given["sobolev_space"].name,
        broken="true" if definition.discontinuous else "false",
        polyset=given["poly_type"].name,
    )
    # With a guard from the name alone, one element could silently hide another of that name.
    guard = f"BASIX_TN_{hashlib.sha256(function.encode()).hexdigest()[:16].upper()}"
    return _HEADER.substitute(guard=guard, function=function)


def _function_name(path: Path) -> str:
    for pattern, cause in _REFUSALS.items():
        if re.fullmatch(pattern, path.stem, re.ASCII | re.DOTALL):
            raise ValueError(
                f"cannot write {path}: the C++ function is named after the file, and "
                f"{path.stem!r} {cause}; choose another file name that starts with a letter and "
                "has only a-z, digits and single underscores, such as edges_2.hpp"
            )
    return path.stem


def _strings(values: Array) -> str:
    places = np.flatnonzero(values)
    pairs = np.empty((len(places), 2), np.uint64)
    pairs[:, 0] = np.diff(places, prepend=0)
    pairs[:, 1] = values[places].view(f"u{values.itemsize}")
    parts = np.split(pairs, range(_ENTRIES_PER_STRING, len(pairs), _ENTRIES_PER_STRING))
    return "\n".join(
        '    "' + "%x %x " * len(part) % tuple(part.ravel().tolist()) + '",' for part in parts
    )
