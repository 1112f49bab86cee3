"""What the first release fixed on the wire. `wire_1.txt` may gain lines, and never lose one."""

from pathlib import Path

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

from pierra_protos.v1 import problem_pb2, service_pb2


def declarations():
    for module in (problem_pb2, service_pb2):
        file = FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        yield from _inside(file.package, file.message_type, file.enum_type)
        for service in file.service:
            for call in service.method:
                takes = "stream " * call.client_streaming + call.input_type
                gives = "stream " * call.server_streaming + call.output_type
                yield f"{file.package}.{service.name}/{call.name}: {takes} -> {gives}"


def _inside(scope, messages, enums):
    for enum in enums:
        yield from (f"{scope}.{enum.name}.{value.name} = {value.number}" for value in enum.value)
    for message in messages:
        name = f"{scope}.{message.name}"
        for field in message.field:
            kind = field.type_name or FieldDescriptorProto.Type.Name(field.type)[5:].lower()
            if field.label == field.LABEL_REPEATED:
                kind = f"repeated {kind}"
            elif field.proto3_optional:
                kind = f"optional {kind}"
            elif field.HasField("oneof_index"):
                kind += f" in {message.oneof_decl[field.oneof_index].name}"
            yield f"{name}.{field.name} = {field.number}: {kind}"
        yield from _inside(name, message.nested_type, message.enum_type)


def test_no_call_field_or_enum_value_has_changed_and_each_is_recorded():
    recorded = set(Path(__file__).with_name("wire_1.txt").read_text().splitlines())
    assert not recorded - set(declarations()), "clients and stored jobs rely on these"
    assert not set(declarations()) - recorded, "add these to wire_1.txt"
