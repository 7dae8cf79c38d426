// Preloaded into a server, this appends each of its changes to the folder TORN_ROOT to the file TORN_RECORD.
// Scratch folders are left out, since nothing in them is read after a crash.
// Without TORN_ROOT it only turns syncs off, which a crash image that is opened once does not need.
#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

// Held around a change and its note, so that the record has the order in which the changes were made.
static pthread_mutex_t order = PTHREAD_MUTEX_INITIALIZER;
static const char *root;
static int record = -1;
static int64_t syncs;

__attribute__((constructor)) static void start(void) {
    root = getenv("TORN_ROOT");
    if (root) record = syscall(SYS_openat, AT_FDCWD, getenv("TORN_RECORD"), O_WRONLY | O_APPEND | O_CREAT, 0600);
}

// The path within the folder, or NULL if it is not recorded.
static const char *recorded(const char *path) {
    if (!root || strncmp(path, root, strlen(root))) return NULL;
    path += strlen(root);
    path += *path == '/';
    return strncmp(path, "scratch-", 8) ? path : NULL;
}

static const char *recorded_file(int file, char path[PATH_MAX]) {
    char link[40];
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    ssize_t length = root ? readlink(link, path, PATH_MAX - NAME_MAX - 2) : -1;
    if (length < 0) return NULL;
    path[length] = 0;
    return recorded(path);
}

static void note(char kind, const char *path, int64_t number, const void *data, size_t length) {
    struct __attribute__((packed)) {
        char kind;
        uint16_t path_length;
        int64_t number;
        uint32_t length;
    } header = {kind, strlen(path), number, length};
    struct iovec parts[] = {{&header, sizeof header}, {(void *)path, header.path_length}, {(void *)data, length}};
    if (writev(record, parts, 3) != (ssize_t)(sizeof header + header.path_length + length)) abort();
}

ssize_t write(int file, const void *data, size_t length) {
    char buffer[PATH_MAX];
    const char *path = recorded_file(file, buffer);
    if (!path) return syscall(SYS_write, file, data, length);
    pthread_mutex_lock(&order);
    ssize_t written = syscall(SYS_write, file, data, length);
    if (written > 0) note('W', path, lseek(file, 0, SEEK_CUR) - written, data, written);
    pthread_mutex_unlock(&order);
    return written;
}

int ftruncate64(int file, off64_t size) {
    char buffer[PATH_MAX];
    const char *path = recorded_file(file, buffer);
    pthread_mutex_lock(&order);
    int result = syscall(SYS_ftruncate, file, size);
    if (path && !result) note('T', path, size, "", 0);
    pthread_mutex_unlock(&order);
    return result;
}

static int sync_by(long call, int file) {
    if (!root) return 0;
    char buffer[PATH_MAX];
    const char *path = recorded_file(file, buffer);
    if (!path) return syscall(call, file);
    pthread_mutex_lock(&order);
    int64_t id = (int64_t)getpid() << 32 | ++syncs;
    note('B', path, id, "", 0);
    pthread_mutex_unlock(&order);
    int result = syscall(call, file);
    pthread_mutex_lock(&order);
    if (!result) note('E', path, id, "", 0);
    pthread_mutex_unlock(&order);
    return result;
}

int fsync(int file) { return sync_by(SYS_fsync, file); }

int fdatasync(int file) { return sync_by(SYS_fdatasync, file); }

int open64(const char *name, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    const char *path = flags & (O_CREAT | O_TRUNC) ? recorded(name) : NULL;
    if (!path) return syscall(SYS_openat, AT_FDCWD, name, flags, mode);
    pthread_mutex_lock(&order);
    int is_new = access(name, F_OK);
    int file = syscall(SYS_openat, AT_FDCWD, name, flags, mode);
    if (file >= 0 && (is_new || flags & O_TRUNC)) note(is_new ? 'C' : 'T', path, 0, "", 0);
    pthread_mutex_unlock(&order);
    return file;
}

int rename(const char *from, const char *to) {
    const char *old = recorded(from), *new = recorded(to);
    pthread_mutex_lock(&order);
    int result = syscall(SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, 0);
    if (old && new && !result) note('R', old, 0, new, strlen(new));
    pthread_mutex_unlock(&order);
    return result;
}

int unlinkat(int folder, const char *name, int flags) {
    char buffer[PATH_MAX];
    const char *path = folder == AT_FDCWD ? recorded(name) : NULL;
    if (folder != AT_FDCWD && recorded_file(folder, buffer)) path = recorded(strcat(strcat(buffer, "/"), name));
    pthread_mutex_lock(&order);
    int result = syscall(SYS_unlinkat, folder, name, flags);
    if (path && !result && !(flags & AT_REMOVEDIR)) note('U', path, 0, "", 0);
    pthread_mutex_unlock(&order);
    return result;
}

int unlink(const char *name) { return unlinkat(AT_FDCWD, name, 0); }
