#include "files.h"

#include <string.h>
#include <strings.h>
#include <sys/stat.h>

#include "support.h"
#include "system.h"

static const char* suffix_of(const char* path) {
  const char* dot = strrchr(file_name(path), '.');
  return dot ? dot : path + strlen(path);
}

char* with_suffix(const char* path, const char* suffix) {
  return text_of("%.*s%s", (int)(suffix_of(path) - path), path, suffix);
}

int has_suffix(const char* path, const char* suffix) {
  return !strcasecmp(suffix_of(path), suffix);
}

static int is_file(const char* path) {
  struct stat status;
  return !stat(path, &status) && !S_ISDIR(status.st_mode);
}

const char* header_beside(const char* data) {
  const char *stems[] = {data, with_suffix(data, "")}, *suffixes[] = {"hdr", "HDR", "Hdr"};
  for (size_t i = 0; i < 6; ++i) {
    const char* name = text_of("%s.%s", stems[i / 3], suffixes[i % 3]);
    if (is_file(name)) return name;
  }
  return NULL;
}

static int is_data_suffix(const char* suffix) {
  static const char* suffixes[] = {".dat", ".img",  ".raw",  ".bsq", ".bil",   ".bip",
                                   ".bin", ".envi", ".cube", ".rfl", ".hyspex"};
  for (size_t i = 0; i < sizeof suffixes / sizeof *suffixes; ++i) {
    if (!strcasecmp(suffix, suffixes[i])) return 1;
  }
  return 0;
}

typedef struct {
  const char *stem, *found, *another;
} data_search;

static void note_if_data(const char* entry, void* context) {
  data_search* search = context;
  const char* name = file_name(search->stem);
  const size_t length = strlen(name);
  if (strncmp(entry, name, length) || !is_data_suffix(entry + length)) return;
  search->another = search->found, search->found = text_of("%s%s", search->stem, entry + length);
}

const char* data_beside(const char* header) {
  const char* stem = with_suffix(header, "");
  if (is_file(stem)) return stem;
  data_search search = {stem, NULL, NULL};
  list_folder(text_of("%.*s.", (int)(file_name(stem) - stem), stem), note_if_data, &search);
  if (!search.found) fail("%s is a header without its data. Name the data file itself.", header);
  if (search.another) {
    fail("%s could describe %s and %s. Name the data file itself.", header, search.another,
         search.found);
  }
  return search.found;
}
