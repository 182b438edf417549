"""Let one rpy2 run on both old and current R.

R 4.6 withdrew C functions that rpy2-rinterface used up to 3.6.5, and later releases call their
replacements, which R before 4.5 lacks. pip cannot choose by R's version, so the extra `r` takes
the later rpy2, and on an older R this module supplies the four replacements in terms of the
functions they replaced. setup.cfg caps rpy2 at the last release tried.
"""

from typing import Any

_LANGSXP, _PROMSXP = 6, 5
_DECLARATIONS = """
    void *ENCLOS(void *), *CLOENV(void *), *Rf_allocList(int), *Rf_eval(void *, void *);
    void *Rf_findVar(void *, void *), *Rf_findVarInFrame(void *, void *);
    void *Rf_protect(void *);
    void Rf_unprotect(int), SET_TYPEOF(void *, int);
    int TYPEOF(void *);
"""


def add_missing_functions() -> None:
    """Call this before `rpy2.rinterface` is imported. It does nothing where rpy2 and R agree."""
    from rpy2.rinterface_lib import openrlib

    try:
        hasattr(openrlib.rlib, "R_getVar")
    except openrlib.ffi.error:  # rpy2 declares it, and this R does not have it
        openrlib.rlib = _Library(openrlib)


class _Library:
    def __init__(self, openrlib: Any) -> None:
        import platform

        import cffi
        from rpy2.situation import get_rlib_path

        ffi = cffi.FFI()
        ffi.cdef(_DECLARATIONS)
        self._old: Any = ffi.dlopen(get_rlib_path(openrlib.R_HOME, platform.system()))
        self._library, self._cast = openrlib.rlib, openrlib.ffi.cast

    def __getattr__(self, name: str) -> Any:
        return getattr(self._library, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("_old", "_library", "_cast"):
            super().__setattr__(name, value)
        else:
            setattr(self._library, name, value)

    def R_ParentEnv(self, environment: Any) -> Any:
        return self._cast("SEXP", self._old.ENCLOS(environment))

    def R_ClosureEnv(self, closure: Any) -> Any:
        return self._cast("SEXP", self._old.CLOENV(closure))

    def Rf_allocLang(self, size: int) -> Any:
        call = self._old.Rf_allocList(size)
        self._old.SET_TYPEOF(call, _LANGSXP)
        return self._cast("SEXP", call)

    def R_getVar(self, symbol: Any, environment: Any, inherits: int) -> Any:
        old = self._old
        value = (
            old.Rf_findVar(symbol, environment) if inherits else old.Rf_findVarInFrame(environment, symbol)
        )
        if old.TYPEOF(value) == _PROMSXP:
            value = old.Rf_eval(old.Rf_protect(value), environment)
            old.Rf_unprotect(1)
        return self._cast("SEXP", value)
