// Batched socket I/O for Linux, with no knowledge of any protocol. addon.ts describes the interface.
//
// Our own epoll instance hangs on libuv's loop. When it is ready, every readable socket is read into
// a buffer shared with JavaScript, and one call delivers all the events. JavaScript queues its writes
// in shared memory too, and one call sends them. Functions return a negative errno on failure.
#define _GNU_SOURCE
#define NAPI_VERSION 8
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <net/if.h>
#include <netinet/tcp.h>
#include <node_api.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

// The little of libuv that we use. Its 1.x ABI is stable, and declaring it here means that building
// needs only the Node-API headers, which come as a package.
enum { UV_POLL = 8, UV_READABLE = 1 };
size_t uv_handle_size(int type);
void *uv_handle_get_data(const void *handle);
void uv_handle_set_data(void *handle, void *data);
int uv_poll_init(struct uv_loop_s *loop, void *handle, int fd);
int uv_poll_start(void *handle, int events, void (*callback)(void *, int, int));
void uv_close(void *handle, void (*callback)(void *));

enum {
  EVENT_DATA,
  EVENT_END,
  EVENT_ERROR,
  EVENT_WRITABLE,
  EVENT_CONNECTED,
  EVENT_ACCEPTED,
  EVENT_READABLE
};
enum { WATCH_READ = 1, WATCH_WRITE = 2, WATCH_CONNECT = 4, WATCH_ACCEPT = 8, WATCH_ASK = 16 };
enum { FAMILY_IPV4, FAMILY_IPV6, FAMILY_UNIX };
enum { MAX_READY = 256, MAX_ACCEPTS = 32, READ_SIZE = 64 * 1024, MAX_IOV = 256 };
enum { PIPE_SIZE = 256 * 1024 };

typedef struct {
  int32_t kind, fd, a, b, c;
} event_t;

typedef struct {
  int32_t fd, start, end, next, result;
} segment_t;

typedef struct {
  napi_env env;
  napi_ref callback;
  napi_async_context context;
  void *poll;
  int epoll;
  int pipe[2];
  char *arena;
  int32_t read_size, read_used;
  event_t *events;
  int32_t event_capacity, event_count;
  segment_t *segments;
} loop_t;

typedef union {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
  struct sockaddr_un un;
} address_t;

// ---- Arguments and results

enum { MAX_ARGS = 6 };

typedef struct {
  napi_env env;
  loop_t *loop;
  napi_value args[MAX_ARGS];
} call_t;

static call_t begin(napi_env env, napi_callback_info info) {
  call_t call = {.env = env};
  size_t count = MAX_ARGS;
  napi_get_cb_info(env, info, &count, call.args, NULL, (void **)&call.loop);
  return call;
}

static int32_t int_arg(const call_t *call, int index) {
  int32_t value = 0;
  napi_get_value_int32(call->env, call->args[index], &value);
  return value;
}

static void *array_arg(const call_t *call, int index, size_t *length) {
  void *data = NULL;
  napi_get_typedarray_info(call->env, call->args[index], NULL, length, &data, NULL, NULL);
  return data;
}

static napi_value integer(napi_env env, int32_t value) {
  napi_value result;
  napi_create_int32(env, value, &result);
  return result;
}

static napi_value outcome(napi_env env, long value) {
  return integer(env, value < 0 ? -errno : (int32_t)value);
}

static napi_value close_and_fail(napi_env env, int fd) {
  int cause = errno;
  close(fd);
  return integer(env, -cause);
}

// ---- Addresses

// Reads (family, host, port) from the first three arguments. Returns the length, or 0 if invalid.
static socklen_t address_args(const call_t *call, address_t *address) {
  char host[sizeof address->un.sun_path + 1];
  size_t length = 0;
  napi_get_value_string_utf8(call->env, call->args[1], host, sizeof host, &length);
  uint16_t port = htons((uint16_t)int_arg(call, 2));
  memset(address, 0, sizeof *address);
  switch (int_arg(call, 0)) {
  case FAMILY_IPV4:
    address->v4.sin_family = AF_INET;
    address->v4.sin_port = port;
    return inet_pton(AF_INET, host, &address->v4.sin_addr) == 1 ? sizeof address->v4 : 0;
  case FAMILY_IPV6: {
    char *zone = strchr(host, '%');
    if (zone) {
      *zone++ = '\0';
      address->v6.sin6_scope_id = if_nametoindex(zone);
    }
    address->v6.sin6_family = AF_INET6;
    address->v6.sin6_port = port;
    return inet_pton(AF_INET6, host, &address->v6.sin6_addr) == 1 ? sizeof address->v6 : 0;
  }
  default:
    address->un.sun_family = AF_UNIX;
    memcpy(address->un.sun_path, host, length);
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length);
  }
}

// Writes the IP address as text, or nothing for another family. Returns the port.
static int describe(const address_t *address, char *text) {
  text[0] = '\0';
  if (address->any.sa_family == AF_INET) {
    inet_ntop(AF_INET, &address->v4.sin_addr, text, INET6_ADDRSTRLEN);
    return ntohs(address->v4.sin_port);
  }
  if (address->any.sa_family == AF_INET6) {
    inet_ntop(AF_INET6, &address->v6.sin6_addr, text, INET6_ADDRSTRLEN);
    return ntohs(address->v6.sin6_port);
  }
  return 0;
}

// ---- Events

// An fd that waits for nothing leaves the epoll set, which would report its hang-up without end.
static int watch(loop_t *loop, int fd, int before, int after) {
  struct epoll_event event = {.data.u64 = (uint64_t)after << 32 | (uint32_t)fd};
  if (after & (WATCH_READ | WATCH_ACCEPT)) event.events |= EPOLLIN;
  if (after & (WATCH_WRITE | WATCH_CONNECT)) event.events |= EPOLLOUT;
  int operation = after == 0 ? EPOLL_CTL_DEL : before == 0 ? EPOLL_CTL_ADD : EPOLL_CTL_MOD;
  return epoll_ctl(loop->epoll, operation, fd, &event);
}

static void emit(loop_t *loop, int kind, int fd, int a, int b, int c) {
  loop->events[loop->event_count++] = (event_t){kind, fd, a, b, c};
}

static void accept_from(loop_t *loop, int listener) {
  for (int i = 0; i < MAX_ACCEPTS; i++) {
    address_t peer = {0};
    socklen_t length = sizeof peer;
    int fd = accept4(listener, &peer.any, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd < 0) {
      int passing = errno == EAGAIN || errno == EINTR || errno == ECONNABORTED;
      if (!passing) emit(loop, EVENT_ERROR, listener, -errno, 0, 0);
      return;
    }
    if (watch(loop, fd, 0, WATCH_READ) < 0) {
      close(fd);
      continue;
    }
    char *text = loop->arena + loop->read_used;
    int port = describe(&peer, text);
    int size = (int)strlen(text);
    emit(loop, EVENT_ACCEPTED, listener, fd, loop->read_used, size << 16 | port);
    loop->read_used += size;
  }
}

static void finish_connect(loop_t *loop, int fd, uint32_t ready) {
  int cause = 0;
  socklen_t length = sizeof cause;
  if (ready & (EPOLLERR | EPOLLHUP)) getsockopt(fd, SOL_SOCKET, SO_ERROR, &cause, &length);
  emit(loop, cause ? EVENT_ERROR : EVENT_CONNECTED, fd, -cause, 0, 0);
}

// Here and in send_chain, syscall() spares the two atomic operations of a cancellation point.
static void read_from(loop_t *loop, int fd) {
  ssize_t size = syscall(SYS_recvfrom, fd, loop->arena + loop->read_used, (size_t)READ_SIZE, 0, NULL, NULL);
  if (size > 0) {
    emit(loop, EVENT_DATA, fd, loop->read_used, loop->read_used + (int)size, 0);
    loop->read_used += (int)size;
  } else if (size == 0) {
    emit(loop, EVENT_END, fd, 0, 0, 0);
  } else if (errno != EAGAIN && errno != EINTR) {
    emit(loop, EVENT_ERROR, fd, -errno, 0, 0);
  }
}

static void deliver(loop_t *loop) {
  napi_env env = loop->env;
  napi_handle_scope scope;
  napi_value callback, error;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, loop->callback, &callback);
  napi_value count = integer(env, loop->event_count);
  loop->event_count = 0;
  napi_status status = napi_make_callback(env, loop->context, callback, callback, 1, &count, NULL);
  if (status == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &error);
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static void on_ready(void *handle, int status, int kinds) {
  (void)status, (void)kinds;
  loop_t *loop = uv_handle_get_data(handle);
  struct epoll_event ready[MAX_READY];
  int count = epoll_wait(loop->epoll, ready, MAX_READY, 0);
  loop->read_used = 0;
  for (int i = 0; i < count; i++) {
    // The set is level-triggered, so what does not fit in this batch is reported again.
    if (loop->read_size - loop->read_used < READ_SIZE) break;
    if (loop->event_capacity - loop->event_count <= MAX_ACCEPTS) break;
    int fd = (int)(uint32_t)ready[i].data.u64;
    int wanted = (int)(ready[i].data.u64 >> 32);
    uint32_t got = ready[i].events;
    if (wanted & WATCH_ACCEPT) accept_from(loop, fd);
    if (wanted & WATCH_CONNECT) finish_connect(loop, fd, got);
    if ((wanted & WATCH_READ) && (got & ~EPOLLOUT)) {
      if (wanted & WATCH_ASK) emit(loop, EVENT_READABLE, fd, 0, 0, 0);
      else read_from(loop, fd);
    }
    if ((wanted & WATCH_WRITE) && (got & ~EPOLLIN)) emit(loop, EVENT_WRITABLE, fd, 0, 0, 0);
  }
  if (loop->event_count > 0) deliver(loop);
}

// ---- The methods of a loop

static int open_socket(const address_t *address, socklen_t length) {
  if (length == 0) return errno = EINVAL, -1;
  int on = 1;
  int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  // Accepted sockets inherit this from their listener.
  if (fd >= 0 && address->any.sa_family != AF_UNIX) {
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  }
  return fd;
}

static napi_value js_listen(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  address_t address;
  socklen_t length = address_args(&call, &address);
  int fd = open_socket(&address, length), on = 1, only = int_arg(&call, 4);
  if (fd < 0) return outcome(env, fd);
  setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  if (address.any.sa_family == AF_INET6) setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &only, sizeof only);
  if (bind(fd, &address.any, length) < 0 || listen(fd, int_arg(&call, 3)) < 0 ||
      watch(call.loop, fd, 0, WATCH_ACCEPT) < 0) {
    return close_and_fail(env, fd);
  }
  return integer(env, fd);
}

static napi_value js_adopt(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  int fd = int_arg(&call, 0), on = 1;
  if (listen(fd, int_arg(&call, 1)) < 0 || fcntl(fd, F_SETFL, O_NONBLOCK) < 0 ||
      watch(call.loop, fd, 0, WATCH_ACCEPT) < 0) {
    return outcome(env, -1);
  }
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  return integer(env, fd);
}

static napi_value js_connect(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  address_t address;
  socklen_t length = address_args(&call, &address);
  int prepared = int_arg(&call, 3);
  int fd = prepared >= 0 ? prepared : open_socket(&address, length);
  if (fd < 0) return outcome(env, fd);
  if ((connect(fd, &address.any, length) < 0 && errno != EINPROGRESS) ||
      watch(call.loop, fd, 0, WATCH_CONNECT) < 0) {
    return close_and_fail(env, fd);
  }
  return integer(env, fd);
}

static napi_value js_watch(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  return outcome(env, watch(call.loop, int_arg(&call, 0), int_arg(&call, 1), int_arg(&call, 2)));
}

static ssize_t send_chain(loop_t *loop, const segment_t *segment) {
  int fd = segment->fd;
  if (segment->next < 0) {
    size_t size = (size_t)(segment->end - segment->start);
    return syscall(SYS_sendto, fd, loop->arena + segment->start, size, MSG_NOSIGNAL, NULL, 0);
  }
  struct iovec parts[MAX_IOV];
  struct msghdr message = {.msg_iov = parts};
  for (;; segment = &loop->segments[segment->next]) {
    parts[message.msg_iovlen++] =
        (struct iovec){loop->arena + segment->start, (size_t)(segment->end - segment->start)};
    if (segment->next < 0 || message.msg_iovlen == MAX_IOV) break;
  }
  return sendmsg(fd, &message, MSG_NOSIGNAL);
}

static napi_value js_flush(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  int count = int_arg(&call, 0);
  for (int i = 0; i < count; i++) {
    segment_t *segment = &call.loop->segments[i];
    if (segment->fd < 0) continue;
    ssize_t sent = send_chain(call.loop, segment);
    segment->result = sent >= 0 ? (int32_t)sent : errno == EAGAIN ? 0 : -errno;
  }
  return NULL;
}

static napi_value js_send(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  size_t length = 0;
  char *bytes = array_arg(&call, 1, &length);
  size_t start = (size_t)int_arg(&call, 2), end = (size_t)int_arg(&call, 3);
  if (start > end || end > length) return integer(env, -EINVAL);
  ssize_t sent = send(int_arg(&call, 0), bytes + start, end - start, MSG_NOSIGNAL);
  return outcome(env, sent < 0 && errno == EAGAIN ? 0 : sent);
}

static napi_value js_fill_pipe(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  int *ends = call.loop->pipe;
  if (ends[0] < 0) {
    if (pipe2(ends, O_NONBLOCK | O_CLOEXEC) < 0) return outcome(env, -1);
    fcntl(ends[0], F_SETPIPE_SZ, PIPE_SIZE);
  }
  size_t most = (size_t)int_arg(&call, 1);
  return outcome(env, splice(int_arg(&call, 0), NULL, ends[1], NULL, most, SPLICE_F_NONBLOCK));
}

// Node ignores the SIGPIPE that this can raise.
static napi_value js_send_pipe(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  size_t size = (size_t)int_arg(&call, 1);
  ssize_t sent = splice(call.loop->pipe[0], NULL, int_arg(&call, 0), NULL, size, SPLICE_F_NONBLOCK);
  return outcome(env, sent < 0 && errno == EAGAIN ? 0 : sent);
}

static napi_value js_read_pipe(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  size_t length = 0;
  char *bytes = array_arg(&call, 0, &length);
  size_t start = (size_t)int_arg(&call, 1), end = (size_t)int_arg(&call, 2);
  if (start > end || end > length) return integer(env, -EINVAL);
  return outcome(env, read(call.loop->pipe[0], bytes + start, end - start));
}

static napi_value js_shutdown(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  return outcome(env, shutdown(int_arg(&call, 0), SHUT_WR));
}

static napi_value js_close(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  int fd = int_arg(&call, 0);
  struct linger now = {.l_onoff = 1, .l_linger = 0};
  if (int_arg(&call, 1)) setsockopt(fd, SOL_SOCKET, SO_LINGER, &now, sizeof now);
  return outcome(env, close(fd));
}

static napi_value js_local_address(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  address_t address = {0};
  socklen_t length = sizeof address;
  char text[INET6_ADDRSTRLEN];
  getsockname(int_arg(&call, 0), &address.any, &length);
  int port = describe(&address, text);
  napi_value pair, host;
  napi_create_array_with_length(env, 2, &pair);
  napi_create_string_latin1(env, text, NAPI_AUTO_LENGTH, &host);
  napi_set_element(env, pair, 0, host);
  napi_set_element(env, pair, 1, integer(env, port));
  return pair;
}

static napi_value js_stop(napi_env env, napi_callback_info info) {
  loop_t *loop = begin(env, info).loop;
  if (!loop->poll) return NULL;
  uv_close(loop->poll, free);
  close(loop->epoll);
  for (int i = 0; i < 2; i++) {
    if (loop->pipe[i] >= 0) close(loop->pipe[i]);
    loop->pipe[i] = -1;
  }
  loop->poll = NULL;
  loop->epoll = -1;
  napi_delete_reference(env, loop->callback);
  napi_async_destroy(env, loop->context);
  return NULL;
}

// A loop that was not stopped is collected only as the process ends, and libuv may still refer to it.
static void finalize(napi_env env, void *data, void *hint) {
  (void)env, (void)hint;
  if (!((loop_t *)data)->poll) free(data);
}

static napi_value js_create(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  loop_t *loop = calloc(1, sizeof *loop);
  void *poll = calloc(1, uv_handle_size(UV_POLL));
  int epoll = epoll_create1(EPOLL_CLOEXEC);
  struct uv_loop_s *uv;
  napi_get_uv_event_loop(env, &uv);
  if (!loop || !poll || epoll < 0 || uv_poll_init(uv, poll, epoll) < 0) {
    napi_throw_error(env, NULL, strerror(errno));
    if (epoll >= 0) close(epoll);
    free(poll);
    free(loop);
    return NULL;
  }

  size_t length = 0;
  *loop = (loop_t){.env = env, .poll = poll, .epoll = epoll, .read_size = int_arg(&call, 1)};
  loop->pipe[0] = loop->pipe[1] = -1;
  loop->arena = array_arg(&call, 0, &length);
  loop->segments = array_arg(&call, 3, &length);
  loop->events = array_arg(&call, 2, &length);
  loop->event_capacity = (int32_t)(length * sizeof(int32_t) / sizeof(event_t));
  napi_create_reference(env, call.args[4], 1, &loop->callback);

  napi_value methods, name;
  napi_create_object(env, &methods);
  napi_create_string_utf8(env, "PillionSockets", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, methods, name, &loop->context);
  napi_add_finalizer(env, methods, loop, finalize, NULL, NULL);
#define METHOD(text, function) {.utf8name = text, .method = function, .data = loop}
  napi_property_descriptor table[] = {
      METHOD("listen", js_listen),     METHOD("connect", js_connect),
      METHOD("watch", js_watch),       METHOD("flush", js_flush),
      METHOD("send", js_send),         METHOD("shutdown", js_shutdown),
      METHOD("close", js_close),       METHOD("localAddress", js_local_address),
      METHOD("stop", js_stop),         METHOD("adopt", js_adopt),
      METHOD("fillPipe", js_fill_pipe), METHOD("sendPipe", js_send_pipe),
      METHOD("readPipe", js_read_pipe),
  };
  napi_define_properties(env, methods, sizeof table / sizeof *table, table);

  uv_handle_set_data(poll, loop);
  uv_poll_start(poll, UV_READABLE, on_ready);
  return methods;
}

// ---- What Node lacks, for any fd

static napi_value js_get_option(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  size_t size = 0;
  void *value = array_arg(&call, 3, &size);
  socklen_t length = (socklen_t)size;
  int failed = getsockopt(int_arg(&call, 0), int_arg(&call, 1), int_arg(&call, 2), value, &length);
  return outcome(env, failed ? -1 : (long)length);
}

static napi_value js_set_option(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  size_t size = 0;
  void *value = array_arg(&call, 3, &size);
  return outcome(env, setsockopt(int_arg(&call, 0), int_arg(&call, 1), int_arg(&call, 2), value,
                                 (socklen_t)size));
}

static napi_value js_open_stream(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  address_t address;
  socklen_t length = address_args(&call, &address);
  return outcome(env, open_socket(&address, length));
}

static napi_value js_bind(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  address_t address;
  socklen_t length = address_args(&call, &address);
  return outcome(env, bind(int_arg(&call, 3), &address.any, length));
}

static napi_value js_open_datagram(napi_env env, napi_callback_info info) {
  (void)info;
  return outcome(env, socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
}

static napi_value js_send_datagram(napi_env env, napi_callback_info info) {
  call_t call = begin(env, info);
  address_t address;
  socklen_t length = address_args(&call, &address);
  size_t size = 0;
  void *bytes = array_arg(&call, 4, &size);
  return outcome(env, sendto(int_arg(&call, 3), bytes, size, MSG_NOSIGNAL, &address.any, length));
}

// ---- The process

static napi_value js_chroot(napi_env env, napi_callback_info info) {
  (void)info;
  return outcome(env, chroot("."));
}

// ---- The allocator

static napi_value js_trim_memory(napi_env env, napi_callback_info info) {
  (void)info;
#ifdef __GLIBC__
  return outcome(env, malloc_trim(0));
#else
  errno = ENOSYS;
  return outcome(env, -1);
#endif
}

NAPI_MODULE_INIT() {
  napi_property_descriptor table[] = {
      {.utf8name = "create", .method = js_create},
      {.utf8name = "getOption", .method = js_get_option},
      {.utf8name = "setOption", .method = js_set_option},
      {.utf8name = "openStream", .method = js_open_stream},
      {.utf8name = "bind", .method = js_bind},
      {.utf8name = "openDatagram", .method = js_open_datagram},
      {.utf8name = "sendDatagram", .method = js_send_datagram},
      {.utf8name = "chroot", .method = js_chroot},
      {.utf8name = "trimMemory", .method = js_trim_memory},
  };
  napi_define_properties(env, exports, sizeof table / sizeof *table, table);
  return exports;
}
