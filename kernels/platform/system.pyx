"""What Python's library lacks: the CPU's instruction sets, memory files, and huge pages."""

from cpython.buffer cimport PyBuffer_FillInfo
from cpython.exc cimport PyErr_SetFromErrno
from libc.stdint cimport uintptr_t
from posix.mman cimport (
    MAP_ANONYMOUS, MAP_FAILED, MAP_FIXED, MAP_NORESERVE, MAP_PRIVATE, MAP_SHARED,
    PROT_READ, PROT_WRITE, mmap, munmap,
)
from posix.unistd cimport close

cdef extern from "platform/barrier.h":
    const bint _HAS_NATIVE_BARRIER "HAS_NATIVE_BARRIER"
    const int _BARRIER_BYTES "sizeof(Barrier)"

cdef extern from *:
    """
    #include <sys/mman.h>
    #if defined(__x86_64__) && !defined(ADABATCH_PORTABLE)
    #define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2"))
    #else
    #define HAS_AVX2 0
    #endif

    #if defined(__linux__) && !defined(ADABATCH_PORTABLE)
    #define prefer_huge_pages(start, size) madvise(start, size, MADV_HUGEPAGE)
    #define collapse_to_huge_pages(start, size) madvise(start, size, 25 /* MADV_COLLAPSE */)
    #else
    #define prefer_huge_pages(start, size) (-1)
    #define collapse_to_huge_pages(start, size) (-1)
    #endif

    #include <errno.h>
    #include <sys/syscall.h>
    #ifdef SYS_memfd_create
    #define create_memory_file() syscall(SYS_memfd_create, "adabatch", 1 /* MFD_CLOEXEC */)
    #else
    #define create_memory_file() (errno = ENOSYS, -1)
    #endif
    """
    const bint HAS_AVX2
    int create_memory_file()
    int prefer_huge_pages(void* start, size_t size) nogil
    int collapse_to_huge_pages(void* start, size_t size) nogil

cdef size_t _HUGE_PAGE = 2 << 20

HUGE_PAGE = _HUGE_PAGE
HAS_NATIVE_BARRIER = _HAS_NATIVE_BARRIER
BARRIER_BYTES = _BARRIER_BYTES


def instruction_sets():
    """Name the builds of the loops that this CPU can run, widest last."""
    return ["portable"] + ["avx2"] * HAS_AVX2


def memory_file():
    """The descriptor of a new, empty file in memory. conda's Python has no `os.memfd_create`."""
    cdef int descriptor = create_memory_file()
    if descriptor < 0:
        PyErr_SetFromErrno(OSError)
    return descriptor


cdef class Mapping:
    """A buffer that starts on a huge-page boundary, which `mmap.mmap` cannot ask for.

    Given a descriptor, it maps that file, and closes it in the end. Otherwise it holds private
    zeros, which take no memory until written. Every array over it keeps it alive.
    """

    cdef void* reserved
    cdef char* start
    cdef readonly size_t size
    cdef readonly int descriptor

    def __cinit__(self, size_t size, int descriptor=-1):
        cdef int access = PROT_READ | PROT_WRITE
        self.size, self.descriptor = size, descriptor
        self.reserved = mmap(
            NULL, size + _HUGE_PAGE, access, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0
        )
        if self.reserved == MAP_FAILED:
            PyErr_SetFromErrno(OSError)
        self.start = <char*>self.reserved + (-<uintptr_t>self.reserved) % _HUGE_PAGE
        if descriptor < 0:
            prefer_huge_pages(self.start, size)
        elif mmap(self.start, size, access, MAP_SHARED | MAP_FIXED, descriptor, 0) == MAP_FAILED:
            PyErr_SetFromErrno(OSError)

    def __dealloc__(self):
        if self.reserved == NULL:  # the arguments were refused
            return
        if self.reserved != MAP_FAILED:
            munmap(self.reserved, self.size + _HUGE_PAGE)
        if self.descriptor >= 0:
            close(self.descriptor)

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.start, self.size, False, flags)

    @property
    def address(self):
        return <uintptr_t>self.start

    def collapse(self, size_t offset):
        """Turn the page at `offset`, which must exist, into a huge one. Say if that worked."""
        cdef int status
        with nogil:
            status = collapse_to_huge_pages(self.start + offset, _HUGE_PAGE)
        return status == 0
