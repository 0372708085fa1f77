// Python bindings of the camera's front end.
#pragma once

#include "arguments.hpp"
#include "camera/camera.hpp"
#include "camera/stream.hpp"

namespace rsd {

// Reads the attributes of a `CameraSettings`, whose arrays it points into.
inline rsdeploy_camera camera_from(nb::handle settings, Index columns) {
  rsdeploy_camera camera{};
  camera.bands = nb::cast<std::size_t>(settings.attr("bands"));
  const auto point = [&]<class T>(const T*& field, const char* name, std::size_t size) {
    if (settings.attr(name).is_none()) return;
    const auto array = nb::cast<nb::ndarray<const T, nb::c_contig>>(settings.attr(name), false);
    require(array.size() == size, "the arrays' shapes do not match");
    field = array.data();
  };
  point(camera.dark, "dark", camera.bands * std::size_t(columns));
  point(camera.white, "white", camera.bands * std::size_t(columns));
  point(camera.scale, "scale", camera.bands), point(camera.offset, "offset", camera.bands);
  point(camera.wavelengths, "wavelengths", camera.bands);
  camera.has_nodata = true, camera.nodata = nb::cast<double>(settings.attr("nodata"));
  camera.binning = nb::cast<std::size_t>(settings.attr("binning"));
  camera.resample = nb::cast<bool>(settings.attr("resample"));
  if (!settings.attr("adaptation").is_none()) {
    const auto file = nb::cast<nb::bytes>(settings.attr("adaptation"));
    camera.adaptation = file.data(), camera.adaptation_size = file.size();
  }
  return camera;
}

// Describes an array of (bands, lines, columns).
inline rsdeploy_lines lines_from(const AnyCube& array, std::size_t bands, Index lines,
                                 Index columns) {
  require(array.shape(0) == bands && extent(array, 1) == lines && extent(array, 2) == columns,
          "the arrays' shapes do not match");
  constexpr rsdeploy_type kTypes[] = {RSDEPLOY_UINT8, RSDEPLOY_INT16, RSDEPLOY_UINT16,
                                      RSDEPLOY_FLOAT32};
  const auto stride = [&](int axis) { return Index(array.stride(axis) * Index(array.itemsize())); };
  return {array.data(), kTypes[int(sample_type(array.dtype()))], stride(2), stride(0), stride(1)};
}

// A camera for a back end that projects by itself.
class BoundCamera {
 public:
  BoundCamera(std::shared_ptr<const Model> model, std::size_t sensor, nb::handle settings,
              Index columns, const Kernels& kernels)
      : model_(std::move(model)),
        sensor_(model_->sensors.at(sensor)),
        given_(camera_from(settings, columns)),
        columns_(columns),
        camera_(sensor_, &given_, kernels, 0, columns, columns) {}

  void measure(AnyCube array, FloatsOut values) {
    const MutableFloats out = planes_of<float>(values, 1);
    const rsdeploy_lines lines = lines_from(array, given_.bands, out.rows, columns_);
    require(out.channels == Index(sensor_.used.size()) && out.columns == columns_,
            "the arrays' shapes do not match");
    nb::gil_scoped_release released;
    for (Index line = 0; line < out.rows; ++line) {
      camera_.measure(lines, line,
                      {out.at(0, line), out.channels, 1, columns_, out.channel_stride, 0});
    }
  }

  std::int64_t filled_pixels() const { return camera_.filled_pixels(0, columns_); }

 private:
  std::shared_ptr<const Model> model_;
  const SensorModel& sensor_;
  rsdeploy_camera given_;
  Index columns_;
  Camera camera_;
};

class BoundStream {
 public:
  BoundStream(std::shared_ptr<const Model> model, const std::vector<nb::handle>& settings,
              Index columns, float min_confidence, bool classify_all, std::size_t threads,
              const Kernels& kernels) {
    require(model->plan && settings.size() == model->sensors.size(), "the sensors do not match");
    for (const nb::handle camera : settings) cameras_.push_back(camera_from(camera, columns));
    const rsdeploy_options options{std::size_t(columns), cameras_.data(), min_confidence, threads,
                                   classify_all};
    stream_.emplace(std::move(model), options, kernels);
  }

  // Takes each sensor's lines, or with none ends the scene. Returns the rows that it wrote.
  Index push(const std::vector<AnyCube>& arrays, Contiguous<2, std::uint16_t> labels,
             Contiguous<2> confidence) {
    const Index count = arrays.empty() ? 0 : extent(arrays[0], 1), columns = stream_->columns();
    require((arrays.empty() || arrays.size() == cameras_.size()) && count <= stream_->room() &&
                extent(labels, 1) == columns && confidence.size() == labels.size(),
            "the arrays' shapes do not match");
    std::vector<rsdeploy_lines> lines;
    for (const AnyCube& array : arrays) {
      lines.push_back(lines_from(array, cameras_[lines.size()].bands, count, columns));
    }
    nb::gil_scoped_release released;
    lines.empty() ? stream_->finish() : stream_->push(lines.data(), count);
    return stream_->take(labels.data(), confidence.data(), labels.shape(0));
  }

  std::uint64_t filled_pixels() const { return stream_->counters().filled_pixels; }

 private:
  std::vector<rsdeploy_camera> cameras_;
  std::optional<CameraStream> stream_;
};

inline void bind_camera(nb::module_& module) {
  nb::class_<BoundCamera>(module, "Camera")
      .def(nb::init<std::shared_ptr<const Model>, std::size_t, nb::handle, Index, const Kernels&>())
      .def("measure", &BoundCamera::measure, exactly("lines"), exactly("out"))
      .def_prop_ro("filled_pixels", &BoundCamera::filled_pixels);
  nb::class_<BoundStream>(module, "CameraStream")
      .def(nb::init<std::shared_ptr<const Model>, const std::vector<nb::handle>&, Index, float,
                    bool, std::size_t, const Kernels&>())
      .def("push", &BoundStream::push, exactly("sensors"), exactly("labels"), exactly("confidence"))
      .def_prop_ro("filled_pixels", &BoundStream::filled_pixels)
      .attr("MOST_LINES") = RSDEPLOY_MOST_LINES;
}

}  // namespace rsd
