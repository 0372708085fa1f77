#include <errno.h>
#include <fcntl.h>
#include <io.h>
#include <locale.h>
#include <string.h>
#include <windows.h>

#include "support.h"
#include "system.h"

static wchar_t* as_utf16(const char* text) {
  const int size = MultiByteToWideChar(CP_UTF8, 0, text, -1, NULL, 0);
  wchar_t* wide = allocate((size_t)size + 1, sizeof *wide);
  MultiByteToWideChar(CP_UTF8, 0, text, -1, wide, size);
  return wide;
}

static char* as_utf8(const wchar_t* wide) {
  const int size = WideCharToMultiByte(CP_UTF8, 0, wide, -1, NULL, 0, NULL, NULL);
  char* text = allocate((size_t)size + 1, 1);
  WideCharToMultiByte(CP_UTF8, 0, wide, -1, text, size, NULL, NULL);
  return text;
}

/* The words that `main` gets have lost every letter outside the system's code page. */
char** start_system(char** words) {
  if (!setlocale(LC_CTYPE, ".UTF8")) fail("This Windows lacks UTF-8. Use Windows 10 or later.");
  _setmode(_fileno(stdin), _O_BINARY);
  int count = 0;
  wchar_t** wide = CommandLineToArgvW(GetCommandLineW(), &count);
  words = allocate((size_t)count + 1, sizeof *words);
  for (int i = 0; i < count; ++i) words[i] = as_utf8(wide[i]);
  LocalFree(wide);
  return words;
}

const char* file_name(const char* path) {
  for (const char* next; (next = strpbrk(path, "/\\:"));) path = next + 1;
  return path;
}

void list_folder(const char* folder, void (*visit)(const char*, void*), void* context) {
  WIN32_FIND_DATAW entry;
  const HANDLE listing = FindFirstFileW(as_utf16(text_of("%s\\*", folder)), &entry);
  if (listing == INVALID_HANDLE_VALUE) return;
  do visit(as_utf8(entry.cFileName), context);
  while (FindNextFileW(listing, &entry));
  FindClose(listing);
}

/* `stat` gives every file the number 0. */
int identify_file(const char* path, file_identity* identity) {
  BY_HANDLE_FILE_INFORMATION facts;
  const HANDLE file =
      CreateFileW(as_utf16(path), 0, 0, NULL, OPEN_EXISTING, FILE_FLAG_BACKUP_SEMANTICS, NULL);
  if (file == INVALID_HANDLE_VALUE) return -1;
  const BOOL is_known = GetFileInformationByHandle(file, &facts);
  CloseHandle(file);
  if (!is_known) return -1;
  identity->volume = facts.dwVolumeSerialNumber;
  identity->number = (uint64_t)facts.nFileIndexHigh << 32 | facts.nFileIndexLow;
  return 0;
}

int write_to_disk(FILE* file) { return _commit(_fileno(file)); }

/* `rename` refuses a name that exists. This fails only where another program has the file open. */
int replace_file(const char* from, const char* to) {
  if (MoveFileExW(as_utf16(from), as_utf16(to), MOVEFILE_REPLACE_EXISTING)) return 0;
  return errno = EACCES, -1;
}
