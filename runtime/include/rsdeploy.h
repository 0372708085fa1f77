/* rsdeploy: classifies a line-scan camera's pixels as they arrive. C99, and usable from C++.

This program classifies raw lines of 640 pixels from standard input, with a bundle for one sensor:

    #include <rsdeploy.h>
    #include <stdio.h>

    enum { COLUMNS = 640, MOST_BANDS = 512 };

    static void write_rows(rsdeploy_stream* stream) {
      uint16_t labels[COLUMNS];
      while (rsdeploy_stream_take(stream, labels, NULL, 1)) fwrite(labels, 2, COLUMNS, stdout);
    }

    int main(int count, char** words) {
      static int16_t line[MOST_BANDS][COLUMNS];
      rsdeploy_lines lines = {line, RSDEPLOY_INT16, sizeof line[0][0], sizeof line[0], 0};
      rsdeploy_options options = {.columns = COLUMNS};
      rsdeploy_error error = {"Name a bundle for one sensor of up to 512 bands."};
      rsdeploy_bundle* bundle = NULL;
      rsdeploy_stream* stream = NULL;

      int failed = count != 2 || rsdeploy_bundle_open(words[1], &bundle, &error);
      const rsdeploy_info* info = rsdeploy_bundle_info(bundle);
      failed = failed || info->sensor_count != 1 || info->sensors[0].bands > MOST_BANDS ||
               rsdeploy_stream_open(bundle, &options, &stream, &error);
      while (!failed && fread(line, sizeof line[0] * info->sensors[0].bands, 1, stdin)) {
        failed = rsdeploy_stream_push(stream, &lines, 1, &error);
        write_rows(stream);
      }
      failed = failed || rsdeploy_stream_finish(stream, &error);
      write_rows(stream);

      if (failed) fprintf(stderr, "%s\n", error.message);
      rsdeploy_stream_close(stream);
      rsdeploy_bundle_close(bundle);
      return failed;
    }

No function aborts, prints or throws. None keeps a pointer that it was given after it returns.
Any number of threads may share a bundle. A stream serves one thread at a time, which need not
always be the same. Once a stream is open, nothing is allocated. */
#ifndef RSDEPLOY_H
#define RSDEPLOY_H

#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__)
#define RSDEPLOY_API __attribute__((visibility("default")))
#else
#define RSDEPLOY_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The library's version, such as "0.2.0". */
RSDEPLOY_API const char* rsdeploy_version(void);

/* ---- Errors ---- */

typedef enum rsdeploy_status {
  RSDEPLOY_OK = 0,
  RSDEPLOY_BAD_ARGUMENT = 1, /* An argument or option is wrong, or the stream is finished. */
  RSDEPLOY_BAD_BUNDLE = 2,   /* The bundle is missing, damaged or too new. */
  RSDEPLOY_UNSUPPORTED = 3,  /* It has a stage that only Python's runtime can run. */
  RSDEPLOY_NO_MEMORY = 4,    /* The system has too little memory, or gives no more threads. */
  RSDEPLOY_FULL = 5,         /* No line was pushed. Take the finished rows, and push again. */
  RSDEPLOY_INTERNAL = 6      /* A fault of the library. The stream can only be closed. */
} rsdeploy_status;

/* A call that fails writes the cause and the fix here, unless it was given NULL instead. */
typedef struct rsdeploy_error {
  char message[512];
} rsdeploy_error;

/* ---- Bundles ---- */

/* An exported model. */
typedef struct rsdeploy_bundle rsdeploy_bundle;

/* One input of the model, as it was trained. */
typedef struct rsdeploy_sensor {
  const char* name;              /* "hsi", "lidar", "sar", or a name of the user's. */
  const char* kind;              /* "spectra", "heights", "backscatter" or "other". */
  size_t bands;                  /* Of the training scene, including those that are not used. */
  const double* wavelengths;     /* Of each band, in nanometres; NULL if it had none. */
  const char* const* band_names; /* What each band is, like "b8a" or "red"; NULL if not known. */
} rsdeploy_sensor;

typedef struct rsdeploy_class {
  const char* name; /* In UTF-8, as all text is. */
  uint16_t id;      /* Its label in a map. */
  uint8_t red, green, blue;
} rsdeploy_class;

/* Where a bundle came from. What is not known is "". */
typedef struct rsdeploy_provenance {
  const char* rsdeploy_version; /* The release that exported it. */
  const char* name;             /* With `version`, as given to `rsdeploy export`. */
  const char* version;
  const char* date;            /* Of the export, like "2025-12-31". */
  const char* labels_checksum; /* SHA-256 of the training labels. */
  double accuracy;             /* Stated by cross-validation, from 0 to 1; NaN if not known. */
} rsdeploy_provenance;

typedef struct rsdeploy_info {
  const rsdeploy_sensor* sensors;
  size_t sensor_count;
  const rsdeploy_class* classes;
  size_t class_count;
  uint16_t nodata;       /* The label of a pixel without a class: 0, unless that is one. */
  size_t delay;          /* The most lines that follow a line before its row is finished. */
  double bops_per_pixel; /* Multiply-accumulates x weight bits x activation bits. */
  const char* digest;    /* The SHA-256 of its manifest, by which Python's runtime knows it too. */
  rsdeploy_provenance provenance;
} rsdeploy_info;

/* Reads and checks a bundle. `path` is its folder, or the file `plan.bin` from it, which is all
   that a device needs. On Windows it is in UTF-8. The caller must close `*bundle`. On failure that
   is set to NULL. */
RSDEPLOY_API rsdeploy_status rsdeploy_bundle_open(const char* path, rsdeploy_bundle** bundle,
                                                  rsdeploy_error* error);

/* Likewise from the contents of `plan.bin`, at any alignment. They are copied. */
RSDEPLOY_API rsdeploy_status rsdeploy_bundle_open_memory(const void* bytes, size_t size,
                                                         rsdeploy_bundle** bundle,
                                                         rsdeploy_error* error);

/* The bundle owns the result and all that it points to, until it is closed. NULL for NULL. */
RSDEPLOY_API const rsdeploy_info* rsdeploy_bundle_info(const rsdeploy_bundle* bundle);

/* Whether these sensors are enough to give a pixel a class; bit i stands for the bundle's sensor i.
   Training validates which may be missing. 0 for NULL. */
RSDEPLOY_API int rsdeploy_bundle_can_do_with(const rsdeploy_bundle* bundle, uint64_t sensors);

/* Its open streams keep working. It does nothing with NULL. */
RSDEPLOY_API void rsdeploy_bundle_close(rsdeploy_bundle* bundle);

/* ---- Options. In both structures, zero or NULL is the default of every field. ---- */

/* How one sensor's samples become the values that the model was trained on. The steps are in the
   order of the fields. Arrays have an item for each of `bands`. */
typedef struct rsdeploy_camera {
  size_t bands; /* In a line. By default, the sensor's bands times `binning`. */

  /* A sample of this value is no data, as NaN and infinity always are. A value of 0 is also what
     a dark band measures, so it means no data only where all of a pixel's bands have it. */
  int has_nodata;
  double nodata;

  /* Counts with the shutter closed, and on a white panel: `bands` x `columns` each, band after
     band. A sample becomes (sample - dark) / (white - dark), or no data where white is not above
     dark. With only `dark`, that is subtracted. */
  const float* dark;
  const float* white;

  const double* scale; /* It then becomes sample x scale + offset. */
  const double* offset;

  size_t binning; /* So many neighbouring bands are averaged. */

  /* The contents of a file from `rsdeploy adapt --save`, fitted to the bands after binning. */
  const void* adaptation;
  size_t adaptation_size;

  /* In nanometres. The model's bands are found by these, or else taken in order. */
  const double* wavelengths;
  const uint8_t* bad_bands; /* Not 0 for a band that must not be used. */
  int resample;             /* Whether to interpolate the model's bands where they are not found. */
} rsdeploy_camera;

typedef struct rsdeploy_options {
  size_t columns;                 /* The pixels in a line. This one has no default. */
  const rsdeploy_camera* cameras; /* One for each of the bundle's sensors, in their order. */
  float min_confidence;           /* Pixels below this probability get no class. */
  size_t threads;   /* At most so many work, the caller's included. They do not change the map. */
  int classify_all; /* Whether pixels that are unlike all that training saw get a class too. */
} rsdeploy_options;

/* The bytes that a stream with these options would hold, with its bundle. It is an estimate that
   errs upwards, and leaves out the program's code and stacks. */
RSDEPLOY_API rsdeploy_status rsdeploy_bundle_memory(const rsdeploy_bundle* bundle,
                                                    const rsdeploy_options* options,
                                                    uint64_t* bytes, rsdeploy_error* error);

/* ---- Streams ---- */

/* A scene of any length, in constant memory. */
typedef struct rsdeploy_stream rsdeploy_stream;

/* In this machine's byte order. */
typedef enum rsdeploy_type {
  RSDEPLOY_UINT8 = 1,
  RSDEPLOY_INT8 = 2,
  RSDEPLOY_UINT16 = 3,
  RSDEPLOY_INT16 = 4,
  RSDEPLOY_FLOAT32 = 5
} rsdeploy_type;

/* One sensor's lines. Strides count bytes, and may be negative or unaligned. If the bundle can do
   without the sensor, `data` may be NULL, for some lines or for all. */
typedef struct rsdeploy_lines {
  const void* data; /* The first band of the first pixel of the first line. */
  rsdeploy_type type;
  ptrdiff_t pixel_stride, band_stride, line_stride;
} rsdeploy_lines;

/* Once all finished rows are taken, a push of up to so many lines has room. */
#define RSDEPLOY_MOST_LINES 64

typedef struct rsdeploy_counters {
  uint64_t lines, rows;       /* Pushed, and finished. */
  uint64_t pixels_with_data;  /* In the finished rows. The next two are parts of it. */
  uint64_t unfamiliar_pixels; /* Unlike the training labels, so that their confidence is low. */
  uint64_t unsure_pixels;     /* Below `min_confidence`. */
  uint64_t filled_pixels;     /* Lacked a few bands, which were filled from their neighbours. */
  uint64_t memory_bytes;      /* What the stream holds, with its bundle. */
  double seconds;             /* Spent in pushing and finishing. */
  double pixels_per_second;   /* Of those pushed, in that time. */
  double bops;                /* Bit operations for the finished rows. */
  size_t threads;             /* Narrow lines take fewer than were allowed. */
  const char* kernels;        /* Their instruction set, such as "neon". It is never freed. */
  uint64_t unseen_pixels;     /* The unfamiliar ones that got no class; see `classify_all`. */
} rsdeploy_counters;

/* Takes all the memory and threads that the stream will need. The caller must close `*stream`. On
   failure that is set to NULL. */
RSDEPLOY_API rsdeploy_status rsdeploy_stream_open(const rsdeploy_bundle* bundle,
                                                  const rsdeploy_options* options,
                                                  rsdeploy_stream** stream, rsdeploy_error* error);

/* Adds `count` lines. `sensors` has an item for each of the bundle's, in their order. The work is
   done before it returns. Rows are finished some at a time, so most pushes finish none. */
RSDEPLOY_API rsdeploy_status rsdeploy_stream_push(rsdeploy_stream* stream,
                                                  const rsdeploy_lines* sensors, size_t count,
                                                  rsdeploy_error* error);

/* Ends the scene, which finishes its remaining rows. */
RSDEPLOY_API rsdeploy_status rsdeploy_stream_finish(rsdeploy_stream* stream, rsdeploy_error* error);

/* Moves up to `most_rows` finished rows, oldest first, into arrays of `most_rows` x `columns`, and
   returns how many. Confidence is the chance that the label is right, and 0 without data. Either
   array may be NULL. */
RSDEPLOY_API size_t rsdeploy_stream_take(rsdeploy_stream* stream, uint16_t* labels,
                                         float* confidence, size_t most_rows);

/* All are 0 for NULL. */
RSDEPLOY_API rsdeploy_counters rsdeploy_stream_counters(const rsdeploy_stream* stream);

/* Rows that were not taken are lost. It does nothing with NULL. */
RSDEPLOY_API void rsdeploy_stream_close(rsdeploy_stream* stream);

#ifdef __cplusplus
}
#endif

#endif
