#include <dirent.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "system.h"

char** start_system(char** words) { return words; }

const char* file_name(const char* path) {
  const char* slash = strrchr(path, '/');
  return slash ? slash + 1 : path;
}

void list_folder(const char* folder, void (*visit)(const char*, void*), void* context) {
  DIR* listing = opendir(folder);
  if (!listing) return;
  for (const struct dirent* entry; (entry = readdir(listing));) visit(entry->d_name, context);
  closedir(listing);
}

int identify_file(const char* path, file_identity* identity) {
  struct stat status;
  if (stat(path, &status)) return -1;
  *identity = (file_identity){status.st_dev, status.st_ino};
  return 0;
}

int write_to_disk(FILE* file) { return fsync(fileno(file)); }

int replace_file(const char* from, const char* to) { return rename(from, to); }
